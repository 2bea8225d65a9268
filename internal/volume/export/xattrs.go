package export

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// aclRecords has the record in which tar looks for each ACL when it is given --acls.
var aclRecords = map[string]string{"system.posix_acl_access": "SCHILY.acl.access", "system.posix_acl_default": "SCHILY.acl.default"}

// keyEscapes are those of GNU tar, since a record's key ends at an equals sign.
var keyEscapes = strings.NewReplacer("%", "%25", "=", "%3D")

// paxRecords gives extended attributes as GNU tar writes them.
func paxRecords(xattrs map[string]string) map[string]string {
	if len(xattrs) == 0 {
		return nil
	}
	records := map[string]string{}
	for name, value := range xattrs {
		if records["SCHILY.xattr."+keyEscapes.Replace(name)] = value; aclRecords[name] != "" {
			records[aclRecords[name]] = aclText([]byte(value))
		}
	}
	return records
}

// aclText takes an ACL as Linux encodes it, which the engine has checked.
func aclText(acl []byte) string {
	const header, entry = 4, 8
	forms := map[uint16]string{1: "user:", 2: "user:%d", 4: "group:", 8: "group:%d", 16: "mask:", 32: "other:"}
	var text strings.Builder
	for b := acl[header:]; len(b) >= entry; b = b[entry:] {
		who := strings.Replace(forms[binary.LittleEndian.Uint16(b)], "%d", fmt.Sprint(binary.LittleEndian.Uint32(b[4:])), 1)
		perm := []byte("rwx")
		for i := range perm {
			if b[2]&(4>>i) == 0 {
				perm[i] = '-'
			}
		}
		fmt.Fprintf(&text, "%s:%s\n", who, perm)
	}
	return text.String()
}
