ARG GO_IMAGE=golang:1.26

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG GO_TAGS
RUN CGO_ENABLED=0 go build -tags "$GO_TAGS" -trimpath -o /out/mrpd ./cmd/mrpd && mkdir -m 700 -p /out/lib/mrpd

FROM scratch
COPY --from=build /out/mrpd /usr/bin/mrpd
# A new volume takes its owner and mode from this folder.
COPY --from=build --chown=65532:65532 /out/lib /var/lib
USER 65532:65532
ENV MRPD_DATA=/var/lib/mrpd \
    MRPD_PEER_ADDR=0.0.0.0:7101 \
    MRPD_CLIENT_ADDR=0.0.0.0:7201 \
    MRPD_HTTP_ADDR=0.0.0.0:7301
EXPOSE 7101 7201 7301
HEALTHCHECK --interval=5s --timeout=6s --start-period=30s CMD ["mrpd", "ready"]
ENTRYPOINT ["mrpd"]
CMD ["serve"]
