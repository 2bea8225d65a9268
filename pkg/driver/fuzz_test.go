package driver

import (
	"errors"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// Each line is NAME=VALUE, and is tried wherever a user can write one.
func FuzzParameters(f *testing.F) {
	for _, lines := range []string{
		"history=2d\nminHistory=90s\nhistoryReserve=1000%\ncleanerPolicy=greedy\nprovisioning=thin\nbackend=fuse\nblockSize=2Ki\nblocksPerSegment=64",
		"size=256Mi\nhistory=1h", "size=1e9", "size=1e999999999", "size=1e-999999999", "order=strict,ro", "\x1b[2J=" + strings.Repeat("\x9b", 4000),
	} {
		f.Add(lines)
	}
	n := nodeService{driver: &driver{config: Config{MaxInlineSize: 1 << 30}}}
	f.Fuzz(func(t *testing.T, lines string) {
		given := map[string]string{}
		for line := range strings.SplitSeq(lines, "\n") {
			name, value, _ := strings.Cut(line, "=")
			given[name] = value
		}
		check := func(s pool.Settings, err error) {
			t.Helper()
			if err == nil && (s.MinHistory < 0 || s.MinHistory > s.History || s.ReservePercent > pool.MaxReservePercent || s.BlockSize < 1024) {
				t.Errorf("%q is taken as %+v", given, s)
			}
			got := status.Convert(toStatus(err))
			if code := got.Code(); code != codes.OK && code != codes.InvalidArgument && code != codes.OutOfRange || len(got.Message()) > 2000 {
				t.Errorf("%.200q gives %.300v", given, got)
			}
		}
		check(parseSettings(given, nil, false))
		check(modifySettings(defaultSettings, given, true))
		v, err := n.parseInline(&csi.NodePublishVolumeRequest{VolumeId: "csi-0", VolumeContext: given}, "/pod", node.Access{})
		if check(v.Settings, err); err == nil && (v.Size <= 0 || v.Size > n.config.MaxInlineSize) {
			t.Errorf("%q gives an inline volume of %d bytes", given, v.Size)
		}
		if options, err := mount.ParseOptions([]string{lines}, false); err == nil && strings.Contains(strings.Join(options, ","), "panic") {
			t.Errorf("%q is taken as %q", lines, options)
		}
		if message := status.Convert(toStatus(errors.New(lines))).Message(); display.Plain(message) != message || strings.Contains(message, "\n") {
			t.Errorf("an Event would get %q", message)
		}
	})
}
