package kubectlapi

// Node is what a node's plugin says of itself.
type Node struct {
	Name string `json:"name"`
	// Failure says why the plugin has said nothing. The other fields are then absent.
	Failure string `json:"failure,omitempty"`
	Version string `json:"version,omitempty"`
	// Backend mounts the volumes that do not choose one.
	Backend string `json:"backend,omitempty"`
	// NoKernel says why the kernel backend cannot be used, and NoFUSE that there is no /dev/fuse.
	NoKernel string `json:"noKernel,omitempty"`
	NoFUSE   bool   `json:"noFUSE,omitempty"`
	Pools    []Pool `json:"pools,omitempty"`
}

// Pool is one of a node's.
type Pool struct {
	Name string `json:"name"`
	// Absent says why a pool of the chart is not open on this node.
	Absent string `json:"absent,omitempty"`
	// Size and Free are those of its disk. Lent would come back on demand, and Lendable can still be lent.
	Size     int64 `json:"sizeBytes"`
	Free     int64 `json:"freeBytes"`
	Lent     int64 `json:"lentBytes"`
	Lendable int64 `json:"lendableBytes"`
	// Claimed adds up the sizes of its Volumes. Copies are standbys and the targets of moves.
	Claimed int64 `json:"claimedBytes"`
	Volumes int   `json:"volumes"`
	Copies  int   `json:"copies"`
	// The lags are the longest of its volumes', and absent if none has an archive or a standby.
	ArchiveLag *int64 `json:"archiveLagSeconds,omitempty"`
	StandbyLag *int64 `json:"standbyLagSeconds,omitempty"`
	// Troubles are the pool's own. VolumeTroubles counts the volumes that have each reason.
	Troubles       []Trouble      `json:"troubles,omitempty"`
	VolumeTroubles map[string]int `json:"volumeTroubles,omitempty"`
}

// Verdict is the outcome of a check.
type Verdict string

// The verdicts. With a Warning, the driver works.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning"
	Failed  Verdict = "failed"
)

// Finding is one result of kubectl nilfs doctor.
type Finding struct {
	Verdict Verdict `json:"verdict"`
	// Subject is such as "node worker-1" or "storageclass nilfs".
	Subject string `json:"subject"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}
