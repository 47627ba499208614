FROM python:3.12-slim

COPY pyproject.toml constraints.txt README.md /source/
COPY migrations /source/migrations
COPY worker /source/worker
RUN pip install --no-cache-dir --constraint /source/constraints.txt '/source[postgres,s3]' \
 && rm -r /source

# The kernels suit the processor that builds the image. Another kind compiles its own into HOME.
# They belong to root, since bulkfit loads code from no other user's folder.
ENV NUMBA_CACHE_DIR=/opt/kernels
RUN python -m bulkfit.solvers.precompile \
 && chmod -R a+rX /opt/kernels

# A container may run as any user id, so that it can read and write that user's files on the host.
RUN install -d -m 1777 /datasets /home/bulkfit /work
ENV HOME=/home/bulkfit
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["bulkfit"]
CMD ["worker"]
