# From the repository's root: docker build --file deploy/Dockerfile --tag graphexp-audit:0.1.0 .
FROM python:3.11.14-slim-bookworm AS base
# numba's cache is keyed by the CPU. Code for the generic one loads on any machine of the
# architecture, and not only on those that match the builder.
ENV PATH=/opt/graphexp/bin:$PATH \
    NUMBA_CPU_NAME=generic

FROM base AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/graphexp \
    && /opt/graphexp/bin/pip install --no-cache-dir --constraint constraints.txt ".[kafka,s3]" \
    && install -m 755 deploy/image/entrypoint.sh /opt/graphexp/bin/graphexp-entrypoint \
    && NUMBA_CACHE_DIR=/opt/graphexp/kernels /opt/graphexp/bin/python -P -m graphexp.warm_up

FROM base
COPY --from=build /opt/graphexp /opt/graphexp
# A new Docker volume at /snapshots, /reports or /scratch takes that folder's owner.
RUN useradd --uid 10001 --user-group --no-create-home graphexp \
    && install -d -o 10001 -g 10001 /snapshots /reports /scratch
ENV NUMBA_CACHE_DIR=/tmp/kernels
USER 10001:10001
EXPOSE 8051 50051 9464
ENTRYPOINT ["graphexp-entrypoint"]
CMD ["graphexp", "--help"]
