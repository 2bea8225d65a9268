package main

import (
	"crypto/tls"
	"net/http"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

// direct asks the controller itself for a status, in the owner's name.
func (r *rig) direct(header http.Header, client ...tls.Certificate) int {
	r.t.Helper()
	request, err := http.NewRequestWithContext(r.t.Context(), http.MethodGet, "https://"+r.controller+kubectlapi.OpStatus.Route("shop", "data"), nil)
	r.Must(err)
	request.Header = header
	reply, err := r.transport(client...).RoundTrip(request)
	r.Must(err)
	defer reply.Body.Close()
	return reply.StatusCode
}

func TestOnlyTheAPIServerIsBelieved(t *testing.T) {
	r := newRig(t)
	owner, otherCA := http.Header{"X-Remote-User": {"owner"}}, r.certificate("front-proxy", nil)
	right, foreign := r.certificate("aggregator", &r.proxyCA), r.certificate("aggregator", &otherCA)
	for name, c := range map[string]struct{ got, want int }{
		"the aggregator":    {r.direct(owner, right), http.StatusOK},
		"no certificate":    {r.direct(owner), http.StatusUnauthorized},
		"another authority": {r.direct(owner, foreign), http.StatusUnauthorized},
		"another name":      {r.direct(owner, r.certificate("owner", &r.proxyCA)), http.StatusUnauthorized},
		"no user":           {r.direct(http.Header{}, right), http.StatusUnauthorized},
		"a scoped token":    {r.direct(http.Header{"X-Remote-User": {"owner"}, "X-Remote-Extra-Example.com%2fscope": {"none"}}, right), http.StatusForbidden},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %d, want %d", name, c.got, c.want)
		}
	}
	r.trust(otherCA)
	r.Eventually("the new authority replaces the old", func() bool {
		return r.direct(owner, foreign) == http.StatusOK && r.direct(owner, right) == http.StatusUnauthorized
	})
	r.put(settingsPath, "")
	r.Eventually("nobody is believed", func() bool { return r.direct(owner, foreign) == http.StatusServiceUnavailable })
}

func TestAPIServiceFollowsNewKeys(t *testing.T) {
	r := newRig(t)
	before := r.get(apiServicePath)
	stored, err := r.API.Authority.LoadKeys(t.Context())
	r.Must(err)
	stored.Data = nil
	r.Must(r.API.Authority.SaveKeys(t.Context(), stored))
	r.Eventually("the caBundle changes", func() bool { return r.get(apiServicePath) != before })
	r.awaitService()
}

func TestEachCommandNeedsItsGrantForThatClaim(t *testing.T) {
	r := newRig(t)
	at := r.write("f", "1")
	needs := map[string][][]string{
		"get timelines":   {{"status", "data"}, {"history", "data"}},
		"get files":       {{"history", "data", "f"}, {"diff", "data", "--from", at}, {"cp", "data:f", "-", "--at", at}},
		"create rewrites": {{"forget", "data", "--before", at, "--yes"}},
	}
	as := func(command []string, grant, claim string) []string {
		return append(command, "--as=other", "--as-group="+grant+"/proxy.csi.nilfs.io "+claim)
	}
	for needed, commands := range needs {
		for _, command := range commands {
			r.run(as(command, needed, "shop/data")...)
			r.refuses("RoleBinding", as(command, needed, "bank/data")...)
			r.refuses("RoleBinding", as(command, needed, "shop/logs")...)
			for given := range needs {
				if given != needed {
					r.refuses("RoleBinding", as(command, given, "shop/data")...)
				}
			}
		}
	}
	r.refuses("nilfs-csi-change-history", as([]string{"rollback", "data", "--at", at, "--yes"}, "get timelines", "shop/data")...)
	r.refuses("RoleBinding", "status", "absent", "--as=other")
}

func TestClaimMustOwnItsVolume(t *testing.T) {
	r := newRig(t)
	r.refuses("there is no claim shop/absent", "status", "absent")
	r.bind("2", kubectlapi.Group)
	r.refuses("not bound", "status", "data")
	r.bind("1", "other.example.com")
	r.refuses("not a volume of csi.nilfs.io", "status", "data")
	r.bind("1", kubectlapi.Group)
	r.node.Stop()
	r.refuses("node-a is unavailable", "status", "data")
}
