FROM python:3.12-slim

COPY pyproject.toml constraints.txt README.md /source/
COPY migrations /source/migrations
COPY worker /source/worker
RUN pip install --no-cache-dir --constraint /source/constraints.txt '/source[postgres,s3]' \
 && rm -r /source \
 && useradd --create-home --uid 1000 bulkfit \
 && install -d -o bulkfit -g bulkfit /datasets /work /home/bulkfit/.cache

USER bulkfit
# For the processor that builds the image. Another kind compiles its own on first use.
RUN python -m bulkfit.solvers.precompile
WORKDIR /work
ENTRYPOINT ["bulkfit"]
CMD ["worker"]
