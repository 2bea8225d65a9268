package compat

// moves lists the internal types that a released signature names and that now
// have another name or package. No outside program could name them, so a signature
// may follow such a move. Any other change to the signature fails, and so does
// an entry that no baseline needs.
var moves = map[string]string{
	"internal/claimapi/server.Config": "internal/controller/apiserver.Config",
	"internal/ident.Key":              "internal/api/ids.Key",
}
