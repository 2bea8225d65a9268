package apiserver

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// stallLimit is how long a caller who reads nothing may hold a checkpoint.
const stallLimit = 10 * time.Minute

func (s *server) perform(w http.ResponseWriter, r *http.Request, caller user, op kubectlapi.Operation) error {
	c, grant := claim{r.PathValue("namespace"), r.PathValue("claim")}, kubectlapi.Grants[op]
	var snapshot string
	if op == kubectlapi.OpBackup {
		snapshot = r.URL.Query().Get("at")
	}
	volume, err := s.admit(r.Context(), caller, grant, c, snapshot)
	if err != nil {
		return err
	}
	q, err := kubectlapi.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return apierrors.NewBadRequest(err.Error())
	}
	if q.Volume != "" && q.Volume != volume.String() {
		return apierrors.NewBadRequest("the claim " + c.String() + " has another volume by now")
	}
	q.Volume = volume.String()

	w.Header().Set("Content-Type", kubectlapi.ContentType)
	body := &reply{to: w}
	frames := kubectlapi.FrameWriter{To: body}
	var upload io.Reader
	if op == kubectlapi.OpImport {
		upload = &kubectlapi.FrameReader{From: r.Body}
	}
	peer, err := s.nodes.PeerOf(volume)
	if err != nil {
		return fromCatalog(err)
	}
	var result bytes.Buffer
	var out io.Writer = frames
	if op == kubectlapi.OpRollback {
		out = io.MultiWriter(&result, frames)
	}
	if err = peer.API().RunOperation(r.Context(), op, q, upload, out); err != nil {
		err = fromNode(peer.Node, err)
	}
	if rolled := new(kubectlapi.Rolled); json.Unmarshal(result.Bytes(), rolled) == nil && rolled.Undo.Checkpoint != 0 {
		s.noteRollback(r.Context(), caller, c, *rolled)
	}
	var level klog.Level
	if grant == kubectlapi.ReadTimeline {
		level = 4
	}
	klog.V(level).InfoS("Claim API", "user", caller.name, "operation", op, "claim", c, "query", q.Values().Encode(), "err", err)
	if err != nil && !body.begun {
		return err
	}
	_ = frames.End(err) // without it, the caller knows the reply to be cut
	return nil
}

// noteRollback leaves an Event, even if the caller has gone.
func (s *server) noteRollback(ctx context.Context, caller user, c claim, rolled kubectlapi.Rolled) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), apiTimeout)
	defer cancel()
	if pvc, err := s.Kubernetes.PersistentVolumeClaims(c.namespace).Get(ctx, c.name, metav1.GetOptions{}); err == nil && s.Events != nil {
		s.Events.Inform(cluster.Notice{Namespace: c.namespace, Name: c.name, UID: string(pvc.UID), Reason: "RolledBack", Message: fmt.Sprintf(
			"%s has rolled the claim back to cp:%d of %s. To undo that: kubectl nilfs rollback %s -n %s --at cp:%d --restart",
			caller.name, rolled.To.Checkpoint, rolled.To.Time.Format(time.RFC3339), c.name, c.namespace, rolled.Undo.Checkpoint)})
	}
}

type reply struct {
	to    http.ResponseWriter
	begun bool
}

func (r *reply) Write(data []byte) (int, error) {
	r.begun = true
	if err := http.NewResponseController(r.to).SetWriteDeadline(time.Now().Add(stallLimit)); err != nil {
		return 0, err
	}
	return r.to.Write(data)
}

func fromNode(node ids.Node, err error) error {
	s := status.Convert(err)
	switch s.Code() {
	case codes.InvalidArgument, codes.OutOfRange:
		return apierrors.NewBadRequest(s.Message())
	case codes.NotFound:
		return failure(http.StatusNotFound, metav1.StatusReasonNotFound, "%s", s.Message())
	case codes.Aborted:
		return failure(http.StatusConflict, kubectlapi.ReasonMounted, "%s", s.Message())
	case codes.FailedPrecondition, codes.ResourceExhausted:
		return failure(http.StatusConflict, metav1.StatusReasonConflict, "%s", s.Message())
	case codes.Unavailable, codes.Canceled:
		return failure(http.StatusServiceUnavailable, metav1.StatusReasonServiceUnavailable, "the node %s is unavailable: %s", node, s.Message())
	case codes.Unimplemented:
		return failure(http.StatusNotImplemented, metav1.StatusReasonUnknown, "the plugin on the node %s is too old for this: %s", node, s.Message())
	}
	return failure(http.StatusInternalServerError, metav1.StatusReasonInternalError, "node %s: %s", node, s.Message())
}
