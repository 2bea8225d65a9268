package compat

import (
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// nonsense is no parameter's name or value.
const nonsense = "nonsense"

// parameters lists what a running driver says is allowed, when it refuses a
// parameter, a value, an inline volume's attribute or a mount option.
func parameters(t *testing.T) (names []string) {
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	allowed := func(refusal error) []string {
		t.Helper()
		if status.Code(refusal) != codes.InvalidArgument {
			t.Fatalf("got %v, want InvalidArgument", refusal)
		}
		_, list, _ := strings.Cut(status.Convert(refusal).Message(), "allowed are ")
		return strings.Fields(strings.NewReplacer(",", "", " and ", " ", " or ", " ").Replace(list))
	}
	add := func(prefix string, list []string) {
		for _, name := range list {
			names = append(names, prefix+name)
		}
	}
	create := func(request *csi.CreateVolumeRequest) error {
		_, err := d.CreateVolume(t.Context(), request)
		return err
	}
	withParameter := func(name string) *csi.CreateVolumeRequest {
		return drivertest.Spec{Name: "v", Parameters: map[string]string{name: nonsense}}.Request()
	}

	ofClass := allowed(create(withParameter(nonsense)))
	add("StorageClass ", ofClass)
	for _, name := range ofClass {
		// A parameter that takes any text has no choices to list.
		if err := create(withParameter(name)); status.Code(err) == codes.InvalidArgument {
			add("StorageClass "+name+"=", allowed(err))
		}
	}
	add("VolumeAttributesClass ", allowed(create(drivertest.Spec{Name: "v", Mutable: map[string]string{nonsense: ""}}.Request())))
	add("inline volume ", allowed(d.Inline("inline").PublishInline(nonsense, "")))
	withOption := drivertest.Spec{Name: "v"}.Request()
	withOption.VolumeCapabilities = []*csi.VolumeCapability{drivertest.Capability(nonsense)}
	add("mount option ", allowed(create(withOption)))
	return names
}
