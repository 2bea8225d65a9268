package apiserver

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
)

// question is a call about deleted claims or archives, whose caller has the operation's grant.
type question struct {
	caller user
	claim  claim
	query  kubectlapi.Query
}

// ownOperation is one that the controller answers itself, since it has no bound claim to go by.
type ownOperation func(*server, context.Context, question, *json.Encoder) error

var ownOperations = map[kubectlapi.Operation]ownOperation{
	kubectlapi.OpDeleted:           (*server).deleted,
	kubectlapi.OpDeletedEverywhere: (*server).deleted,
	kubectlapi.OpUndelete:          (*server).undelete,

	kubectlapi.OpArchives:           (*server).archives,
	kubectlapi.OpArchivesEverywhere: (*server).archives,
	kubectlapi.OpRecall:             (*server).recall,

	kubectlapi.OpPlacement:  (*server).placement,
	kubectlapi.OpMove:       (*server).move,
	kubectlapi.OpCancelMove: (*server).cancelMove,
	kubectlapi.OpFailover:   (*server).failover,

	kubectlapi.OpNodes:    (*server).listNodes,
	kubectlapi.OpDiagnose: (*server).diagnose,
}

func (s *server) answer(w http.ResponseWriter, r *http.Request, caller user, op kubectlapi.Operation, run ownOperation) (err error) {
	q := question{caller: caller, claim: claim{r.PathValue("namespace"), r.PathValue("claim")}}
	if q.claim.name != kubectlapi.AnyClaim && len(validation.IsDNS1123Subdomain(q.claim.name)) > 0 || len(validation.IsDNS1123Label(q.claim.namespace)) > 0 {
		return apierrors.NewBadRequest(fmt.Sprintf("%q cannot be the name of a claim", q.claim))
	}
	if q.query, err = kubectlapi.ParseQuery(r.URL.RawQuery); err != nil {
		return apierrors.NewBadRequest(err.Error())
	}
	if op.ClusterWide() {
		q.claim.namespace = metav1.NamespaceAll
	}
	ctx, cancel := context.WithTimeout(r.Context(), 3*apiTimeout)
	defer cancel()
	if err := s.authorize(ctx, caller, kubectlapi.Grants[op], q.claim); err != nil {
		return err
	}
	var body bytes.Buffer
	err = run(s, ctx, q, json.NewEncoder(&body))
	if kubectlapi.Grants[op] != kubectlapi.ReadTimeline {
		klog.InfoS("Claim API", "user", caller.name, "operation", op, "claim", q.claim, "query", q.query.Values().Encode(), "err", err)
	}
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", kubectlapi.ContentType)
	frames := kubectlapi.FrameWriter{To: w}
	_, err = frames.Write(body.Bytes())
	_ = frames.End(err) // without it, the caller knows the reply to be cut
	return nil
}

// entitled says what belongs to a namespace. That goes by the UID, so a
// namespace that is made again under an old name gets nothing.
func (s *server) entitled(ctx context.Context, name string) (catalog.Entitled, error) {
	if name == metav1.NamespaceAll {
		return catalog.Everyone, nil
	}
	namespace, err := s.Kubernetes.Namespaces().Get(ctx, name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return nil, failure(http.StatusNotFound, metav1.StatusReasonNotFound, "there is no namespace %s", name)
	} else if err != nil {
		return nil, unanswered(err)
	}
	return kubectlapi.Entitlements(string(namespace.UID), namespace.Annotations), nil
}

func (s *server) deleted(ctx context.Context, q question, out *json.Encoder) error {
	entitled, err := s.entitled(ctx, q.claim.namespace)
	if err != nil {
		return err
	}
	volumes, silent, err := s.nodes.ListDeleted(ctx)
	if err != nil {
		return apierrors.NewServiceUnavailable(err.Error())
	}
	reply := kubectlapi.Deleted{Claims: []kubectlapi.DeletedClaim{}, Unreachable: silent}
	for _, v := range volumes {
		if entitled.To(v.GetNamespaceUid(), v.GetVolumeId()) && (q.claim.name == kubectlapi.AnyClaim || q.claim.name == v.GetClaim()) {
			reply.Claims = append(reply.Claims, s.describe(v))
		}
	}
	slices.SortStableFunc(reply.Claims, func(a, b kubectlapi.DeletedClaim) int { return a.Deleted.Compare(b.Deleted) })
	return out.Encode(reply)
}

func (s *server) describe(v *nodeapi.DeletedVolume) kubectlapi.DeletedClaim {
	id, _ := ids.Parse(ids.Volume, v.GetVolumeId()) // a node has made it
	node, _ := s.nodes.Owner(id)                    // then it is not known
	c := kubectlapi.DeletedClaim{
		Namespace: v.GetNamespace(), NamespaceUID: v.GetNamespaceUid(), Name: v.GetClaim(), Volume: v.GetVolumeId(), Node: string(node),
		Size: v.GetSizeBytes(), Block: v.GetBlock(), StorageClass: v.GetStorageClass(), AttributesClass: v.GetAttributesClass(),
		AccessModes: v.GetAccessModes(), Deleted: v.GetDeleted().AsTime(), Until: v.GetUntil().AsTime(), SetAside: v.GetSetAside(),
	}
	if len(c.AccessModes) == 0 {
		c.AccessModes = []string{string(corev1.ReadWriteOnce)}
	}
	return c
}
