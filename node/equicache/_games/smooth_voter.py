from equicache._games.voter import Voter


class SmoothVoter(Voter):
    pass
