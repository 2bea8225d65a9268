// Package kubectlapi defines the aggregated API behind `kubectl nilfs`: its routes,
// the grant that each needs, and what it replies. All of it is a promise to
// plugins of other versions.
//
//	/apis/csi.nilfs.io/v1/namespaces/NAMESPACE/RESOURCE/CLAIM/proxy/OPERATION
//
// The API server ends a request after a minute, unless it is a watch or its
// subresource is one of attach, exec, log, portforward and proxy. So the
// subresource is always proxy, and the resource tells the grants apart.
package kubectlapi

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// The names under which the API server knows the API.
const (
	Group       = "csi.nilfs.io"
	APIVersion  = "v1"
	Prefix      = "/apis/" + Group + "/" + APIVersion
	Subresource = "proxy"
)

// Grant is what RBAC must allow, for the claim's name in its namespace.
type Grant struct {
	Method, Verb, Resource string
}

// The grants. The first shows only times and sizes.
var (
	ReadTimeline  = Grant{http.MethodGet, "get", "timelines"}
	ReadFiles     = Grant{http.MethodGet, "get", "files"}
	ChangeHistory = Grant{http.MethodPost, "create", "rewrites"}
	MoveClaims    = Grant{http.MethodPost, "create", "moves"}
)

// Operation is one thing to ask about a claim.
type Operation string

// The operations, with their parameters and replies.
const (
	OpStatus   Operation = "status"   // a Status
	OpTimeline Operation = "timeline" // a Moment on each line
	OpResolve  Operation = "resolve"  // at: a Resolved
	OpVersions Operation = "versions" // path: a Version on each line
	OpDiff     Operation = "diff"     // from, and at if not now: a Change on each line
	OpExport   Operation = "export"   // at, path: a tar archive
	OpList     Operation = "list"     // at, path: a File on each line, by name
	OpRollback Operation = "rollback" // at: a Rolled
	OpForget   Operation = "forget"   // at: a Forgotten
	// OpBackup takes at, and from for an increment, as the names that the driver
	// knows two of the claim's snapshots by. It replies with a stream.
	OpBackup Operation = "backup"
	// OpImport takes a chain of streams, in frames, as the request's body. The
	// volume must be empty. It replies with an Imported.
	OpImport Operation = "import"
	// OpUndo takes path, overwrite, and at unless it is to find the latest loss. With
	// from it takes back the undo from at, which gave that as Before. It replies with an Undone.
	OpUndo Operation = "undo"
	// OpDeleted replies with a Deleted: the namespace's claims of that name, or all
	// of them for AnyClaim. OpDeletedEverywhere needs its grant in the whole cluster.
	OpDeleted           Operation = "deleted"
	OpDeletedEverywhere Operation = "deleted-everywhere"
	// OpUndelete binds a new claim to the deleted volume that the query names. The
	// claim's volumeName must start with UndeletedPrefix. It replies with an Undeleted.
	OpUndelete Operation = "undelete"
	// OpArchives replies with an Archives: the namespace's for claims of that name, or all of them
	// for AnyClaim. Path picks one by its name. OpArchivesEverywhere needs its grant in the whole cluster.
	OpArchives           Operation = "archives"
	OpArchivesEverywhere Operation = "archives-everywhere"
	// OpRecall is OpResolve, but takes the checkpoint from the claim's archive where that has a
	// better one. With path it asks only the archive of that name, and the claim need not exist.
	OpRecall Operation = "recall"
	// OpPlacement, OpCancelMove and OpFailover reply with a Placement.
	OpPlacement Operation = "placement"
	// OpMove takes node, unless the controller is to choose. It moves the other claims of the
	// claim's pods too, for which it needs the grant as well, and replies with a Placement on each line.
	OpMove       Operation = "move"
	OpCancelMove Operation = "cancel-move"
	OpFailover   Operation = "failover"
	// OpNodes replies with a Node on each line, and OpDiagnose with a Finding on each. Both need their grant in the whole cluster.
	OpNodes    Operation = "nodes"
	OpDiagnose Operation = "diagnose"
)

// AnyClaim stands in a route for all of a namespace's claims. No claim can have that name.
const AnyClaim = "-"

// UndeletedPrefix starts the name of the PersistentVolume that brings a volume back.
func UndeletedPrefix(volume ids.Key) string { return "undeleted-" + string(volume) + "-" }

// InheritsAnnotation, on a namespace, lists the UIDs of other namespaces and the IDs
// of volumes, separated by commas. Their deleted claims and archives can be brought back in it.
const InheritsAnnotation = Group + "/inherits"

// Grants has every operation.
var Grants = map[Operation]Grant{
	OpStatus: ReadTimeline, OpTimeline: ReadTimeline, OpResolve: ReadTimeline,
	OpVersions: ReadFiles, OpDiff: ReadFiles, OpExport: ReadFiles, OpBackup: ReadFiles, OpList: ReadFiles,
	OpRollback: ChangeHistory, OpForget: ChangeHistory, OpImport: ChangeHistory, OpUndo: ChangeHistory,
	OpDeleted: ReadTimeline, OpDeletedEverywhere: ReadTimeline, OpUndelete: ChangeHistory,
	OpArchives: ReadTimeline, OpArchivesEverywhere: ReadTimeline, OpRecall: ReadTimeline,
	OpPlacement: ReadTimeline, OpMove: MoveClaims, OpCancelMove: MoveClaims, OpFailover: MoveClaims,
	OpNodes: ReadTimeline, OpDiagnose: ReadTimeline,
}

// ClusterWide reports whether the operation needs its grant in every namespace.
func (op Operation) ClusterWide() bool {
	return op == OpDeletedEverywhere || op == OpArchivesEverywhere || op == OpNodes || op == OpDiagnose
}

// Route gives the path of the operation on a claim.
func (op Operation) Route(namespace, claim string) string {
	return fmt.Sprintf("%s/namespaces/%s/%s/%s/%s/%s", Prefix, namespace, Grants[op].Resource, claim, Subresource, op)
}

// Query holds the parameters. A time must have a zone, and an age counts back
// from the node's clock.
type Query struct {
	At, From, Path string
	// Volume, if set, is the ID of the volume that the claim must still have.
	Volume string
	// Overwrite is "true" or empty.
	Overwrite string
	Node      string
}

func (q *Query) fields() map[string]*string {
	return map[string]*string{"at": &q.At, "from": &q.From, "path": &q.Path, "volume": &q.Volume, "overwrite": &q.Overwrite, "node": &q.Node}
}

// Values gives the query's form in a URL.
func (q Query) Values() url.Values {
	values := url.Values{}
	for name, field := range q.fields() {
		if *field != "" {
			values.Set(name, *field)
		}
	}
	return values
}

// ParseQuery undoes Values. It refuses a parameter that it would have to ignore,
// except the timeout that kubectl adds.
func ParseQuery(encoded string) (Query, error) {
	values, err := url.ParseQuery(encoded)
	if err != nil {
		return Query{}, err
	}
	values.Del("timeout")
	var q Query
	for name, given := range values {
		field := q.fields()[name]
		if field == nil || len(given) != 1 {
			return Query{}, fmt.Errorf("the parameter %q is unknown or repeated", name)
		}
		*field = given[0]
	}
	return q, nil
}
