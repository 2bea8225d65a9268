package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func (p *plugin) waitForBound(ctx context.Context, pvc *corev1.PersistentVolumeClaim, timeout time.Duration) error {
	claims := p.api.PersistentVolumeClaims(p.namespace)
	return p.waitFor(ctx, "pvc/"+pvc.Name, pvc.ObjectMeta, claims, timeout, func(ctx context.Context) (_ bool, warnings []string, _ error) {
		now, err := claims.Get(ctx, pvc.Name, metav1.GetOptions{})
		if err != nil || now.Status.Phase == corev1.ClaimBound {
			return err == nil, nil, err
		}
		events, err := p.api.Events(p.namespace).List(ctx, metav1.ListOptions{FieldSelector: "involvedObject.uid=" + string(pvc.UID)})
		if err != nil {
			warnings = append(warnings, "its errors cannot be shown: "+err.Error())
		}
		for _, event := range events.Items {
			if event.Type != corev1.EventTypeNormal {
				warnings = append(warnings, event.Message)
			} else if event.Reason == "WaitForFirstConsumer" && pvc.Annotations[selectedNode] == "" {
				return false, nil, errNoNode
			}
		}
		// The provisioner drops the choice of a node that it cannot use, and then waits for a pod.
		if node := pvc.Annotations[selectedNode]; node != "" && now.Annotations[selectedNode] == "" {
			if slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, "ResourceExhausted") }) {
				return false, warnings, fmt.Errorf("the node %s has no room for it", node)
			}
			return false, warnings, fmt.Errorf("the node %s cannot take it: there is no such node, or it has no driver or no room", node)
		}
		return false, warnings, nil
	})
}

var errNoNode = errors.New("its class leaves the choice of a node to a pod")

var permanentErrorPattern = regexp.MustCompile(`code = (?:InvalidArgument|OutOfRange) desc = (.+?)(?:; delete the \w+ and make a new one)?$`)

// permanentError finds, in a sidecar's message, an error of the driver that no retry
// will cure. It leaves out the advice to delete the object, which waitFor follows.
func permanentError(message string) (reason string, found bool) {
	// The snapshotter quotes the driver's error, and the provisioner does not.
	if i := strings.Index(message, `"rpc error:`); i >= 0 {
		if unquoted, err := strconv.Unquote(message[i:]); err == nil {
			message = unquoted
		}
	}
	if m := permanentErrorPattern.FindStringSubmatch(message); m != nil {
		return m[1], true
	}
	return "", false
}

// deleter is the part of a typed client that deletes.
type deleter interface {
	Delete(ctx context.Context, name string, options metav1.DeleteOptions) error
}

// waitFor polls an object that the plugin has made, and shows each warning once.
// If the driver refuses the object it is removed, since a sidecar retries for ever.
func (p *plugin) waitFor(ctx context.Context, name string, object metav1.ObjectMeta, objects deleter, timeout time.Duration,
	poll func(context.Context) (ready bool, warnings []string, err error),
) error {
	p.notef("Created %s; waiting for it.", name)
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	for shown := map[string]bool{"": true}; ; {
		ready, warnings, err := poll(ctx)
		if ready {
			return nil
		}
		for _, warning := range warnings {
			if reason, found := permanentError(warning); found {
				options := metav1.NewPreconditionDeleteOptions(string(object.UID))
				if err := objects.Delete(ctx, object.Name, *options); err != nil {
					return fmt.Errorf("%s\nDelete %s, which the plugin could not: %w", reason, name, err)
				}
				p.notef("Deleted %s, which the driver refuses.", name)
				return errors.New(reason)
			}
			if !shown[warning] && ctx.Err() == nil {
				shown[warning] = true
				p.notef("Still waiting: %s", warning)
			}
		}
		if err == nil {
			err = waitPollInterval(ctx)
		}
		if err != nil {
			return fmt.Errorf("stopped waiting for %s, and left it as it is: %w", name, err)
		}
	}
}

func waitPollInterval(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Second):
		return nil
	}
}
