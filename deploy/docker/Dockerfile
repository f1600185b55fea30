# docker build -f deploy/docker/Dockerfile -t sacache .
FROM debian:12-slim AS build
WORKDIR /src
COPY deploy/install-packages.sh deploy/
RUN deploy/install-packages.sh
COPY . .
RUN cmake -G Ninja -B build -DBUILD_TESTING=OFF && cmake --build build --target package

FROM debian:12-slim
COPY --from=build /src/build/sacache_*.deb /tmp/
RUN apt-get update && apt-get install -y --no-install-recommends /tmp/sacache_*.deb \
    && rm -rf /tmp/*.deb /var/lib/apt/lists/*
USER sacache
WORKDIR /var/lib/sacache
CMD ["sacache", "--help"]
