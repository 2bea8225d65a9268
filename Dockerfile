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

FROM scratch
COPY --from=build /nilfs-csi /usr/bin/nilfs-csi
ENV PATH=/usr/bin
ENTRYPOINT ["/usr/bin/nilfs-csi"]
