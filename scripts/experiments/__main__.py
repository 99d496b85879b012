import sys
from pathlib import Path

from experiments import graphs, mobile, replication

if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for experiment in (
        replication.laoutaris,
        replication.deli,
        graphs.ma,
        mobile.ioannidis,
        mobile.guo,
    ):
        print(f"\n== {experiment.__doc__}", flush=True)
        experiment(folder)
