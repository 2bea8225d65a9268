package gc

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Class says how readily a checkpoint gives way. Lower classes go first.
type Class uint8

// The classes. Only the first is thinned while there is room.
const (
	// Ordinary checkpoints give way to make cleaning cheap.
	Ordinary Class = iota
	// Routine ones go after the ordinary ones, except for those of the last few minutes.
	Routine
	// Unusual ones go only if cleaning gains too little without that.
	Unusual
	// Large ones go only if writes are about to be refused, too.
	Large
	// Held ones go last, and outlast Config.History.
	Held
)

// Rank is the worth of a checkpoint.
type Rank struct {
	Class Class
	// Weight orders the checkpoints of one class from Unusual up.
	Weight int64
	// Lasted, if set, is until when the checkpoint was the present. It outlasts Config.History from then.
	Lasted time.Time
	// Ageless says that it outlasts Config.History for good, and so goes only when room is short.
	Ageless bool
}

// Ranker gives the worth of a checkpoint. For the nil Ranker all are Ordinary.
type Ranker func(nilfs.CheckpointNo) Rank
