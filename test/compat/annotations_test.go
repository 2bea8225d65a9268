package compat

import (
	"go/constant"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"
)

var ownKey = regexp.MustCompile(`^csi\.nilfs\.io/[a-zA-Z-]{2,}$`)

// annotations lists the keys of annotations and labels under the driver's name
// that each program's code uses, in whichever package. A running program would
// show them only in a cluster.
func annotations(t *testing.T) (names []string) {
	for _, program := range []string{"nilfs-csi", "kubectl-nilfs"} {
		linked := strings.Fields(run(t, "go", "list", "-deps", module+"/cmd/"+program))
		own := slices.DeleteFunc(linked, func(path string) bool { return !inModule(path) })
		for _, p := range load(t, packages.NeedTypes|packages.NeedSyntax|packages.NeedTypesInfo, own...) {
			for _, expression := range p.TypesInfo.Types {
				if v := expression.Value; v != nil && v.Kind() == constant.String && ownKey.MatchString(constant.StringVal(v)) {
					names = append(names, program+" "+constant.StringVal(v))
				}
			}
		}
	}
	return names
}
