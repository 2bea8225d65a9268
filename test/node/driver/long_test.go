//go:build long

package driver

func init() { groupsOn["kernel"] = groupsOn["fuse"] }
