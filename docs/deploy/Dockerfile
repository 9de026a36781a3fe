# Untested: no Docker engine was at hand to build it. From the repository's root:
#   docker build -f docs/deploy/Dockerfile -t signalhub .
#   docker run --stop-timeout 30 -p 8787:8787 -p 127.0.0.1:8788:8788 -v signalhub:/data signalhub
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /signalhub ./cmd/signalhub && mkdir /data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /signalhub /signalhub
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV SIGNALHUB_LISTEN=:8787 SIGNALHUB_ADMIN_LISTEN=:8788 SIGNALHUB_DATA_DIR=/data
VOLUME /data
EXPOSE 8787
ENTRYPOINT ["/signalhub"]
CMD ["serve"]
