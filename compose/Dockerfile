# `compose/image` gathers the files and builds this. Nothing is pulled.
FROM scratch
COPY root /
COPY --chown=10001:10001 data /data
USER 10001:10001
ENV PATH=/bin
ENTRYPOINT ["/bin/dssp"]
