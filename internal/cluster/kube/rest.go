package kube

import "k8s.io/client-go/rest"

// REST gives the client underneath. It decodes only the core group.
func (c *Client) REST() rest.Interface { return c.rest }
