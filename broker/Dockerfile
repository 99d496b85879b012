ARG BASE=eclipse-mosquitto:2
FROM ${BASE}

COPY --chown=1883:1883 mosquitto.conf acl /etc/equicache/
COPY accounts /usr/local/bin/
RUN chmod 755 /usr/local/bin/accounts && chmod 600 /etc/equicache/acl \
 && cd / && mkdir -p etc/equicache/conf.d run/equicache credentials/operator \
 && for n in 1 2 3 4 5; do mkdir credentials/node-$n; done \
 && chown -R 1883:1883 run/equicache credentials && chmod -R go= run/equicache credentials

ENV XDG_CONFIG_HOME=/run/equicache
USER 1883:1883
ENTRYPOINT []
CMD ["sh", "-c", "accounts && exec mosquitto -c /etc/equicache/mosquitto.conf"]
