# The compiler runs natively and builds for the target, so one machine makes
# both images: docker buildx build --platform linux/amd64,linux/arm64 .
ARG BUILD_IMAGE=golang:1.26

FROM --platform=$BUILDPLATFORM $BUILD_IMAGE AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOOS=linux GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X github.com/nilfs-csi/nilfs-csi/internal/cli.version=$VERSION" -o /nilfs-csi ./cmd/nilfs-csi
# The public authorities, for archives. A build image without them leaves the chart's archives.NAME.ca.
RUN mkdir /certs && if [ -d /etc/ssl/certs ]; then cp /etc/ssl/certs/ca-certificates.crt /certs; fi

FROM scratch
COPY --from=build /certs /etc/ssl/certs
COPY --from=build /nilfs-csi /usr/bin/nilfs-csi
ENV PATH=/usr/bin
ENTRYPOINT ["/usr/bin/nilfs-csi"]
