# The builder needs Go, sh, mkdir and the CA certificates. It runs on the host's
# architecture and cross-compiles. Nothing here needs BuildKit.
ARG BUILDER_IMAGE=golang:1.26

FROM --platform=${BUILDPLATFORM:-linux} ${BUILDER_IMAGE} AS build
ARG TARGETARCH TARGETVARIANT VERSION
COPY . /src
# A new volume takes the owner and mode of the folder that it is mounted on.
RUN mkdir -p /out/volumes && cd /out/volumes && mkdir node \
 && mkdir -m 700 data shared air metrics node/routed node/dhtd node/gateway node/radiod && cd /src \
 && case "$TARGETARCH/$TARGETVARIANT" in arm/v7) export GOARM=7 ;; *) export GOARM=6 ;; esac \
 && CGO_ENABLED=0 GOARCH="$TARGETARCH" go build -buildvcs=false -o /out/larch \
    -ldflags "-s -w -X github.com/larchmesh/larch/cmd/larch/internal/cli.version=$VERSION" ./cmd/larch

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /out/volumes/ /
COPY --from=build /out/larch /usr/bin/larch
LABEL org.opencontainers.image.title=Larch org.opencontainers.image.licenses=Apache-2.0
ENV PATH=/usr/bin LARCH_DATA=/data
USER 65532:65532
ENTRYPOINT ["larch"]
CMD ["--help"]
