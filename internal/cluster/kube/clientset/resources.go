package clientset

import (
	groupsnapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumegroupsnapshot/v1"
	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/client-go/gentype"
	apiregistrationv1 "k8s.io/kube-aggregator/pkg/apis/apiregistration/v1"
)

func empty[T any]() *T { return new(T) }

// ConfigMaps gives the client of a namespace's ConfigMaps.
func (c *Clientset) ConfigMaps(namespace string) *gentype.ClientWithList[*corev1.ConfigMap, *corev1.ConfigMapList] {
	return gentype.NewClientWithList("configmaps", c.core, c.parameters, namespace, empty[corev1.ConfigMap], empty[corev1.ConfigMapList])
}

// CSIDrivers gives the client of the cluster's CSIDrivers.
func (c *Clientset) CSIDrivers() *gentype.Client[*storagev1.CSIDriver] {
	return gentype.NewClient("csidrivers", c.storage, c.parameters, "", empty[storagev1.CSIDriver])
}

// CSINodes gives the client of the cluster's CSINodes.
func (c *Clientset) CSINodes() *gentype.ClientWithList[*storagev1.CSINode, *storagev1.CSINodeList] {
	return gentype.NewClientWithList("csinodes", c.storage, c.parameters, "", empty[storagev1.CSINode], empty[storagev1.CSINodeList])
}

// StorageClasses gives the client of the cluster's StorageClasses.
func (c *Clientset) StorageClasses() *gentype.ClientWithList[*storagev1.StorageClass, *storagev1.StorageClassList] {
	return gentype.NewClientWithList("storageclasses", c.storage, c.parameters, "", empty[storagev1.StorageClass], empty[storagev1.StorageClassList])
}

// VolumeAttributesClasses gives the client of the cluster's VolumeAttributesClasses.
func (c *Clientset) VolumeAttributesClasses() *gentype.ClientWithList[*storagev1.VolumeAttributesClass, *storagev1.VolumeAttributesClassList] {
	return gentype.NewClientWithList("volumeattributesclasses", c.storage, c.parameters, "", empty[storagev1.VolumeAttributesClass], empty[storagev1.VolumeAttributesClassList])
}

// VolumeSnapshotClasses gives the client of the cluster's VolumeSnapshotClasses.
func (c *Clientset) VolumeSnapshotClasses() *gentype.ClientWithList[*snapshotv1.VolumeSnapshotClass, *snapshotv1.VolumeSnapshotClassList] {
	return gentype.NewClientWithList("volumesnapshotclasses", c.snapshot, c.parameters, "", empty[snapshotv1.VolumeSnapshotClass], empty[snapshotv1.VolumeSnapshotClassList])
}

// Leases gives the client of a namespace's Leases.
func (c *Clientset) Leases(namespace string) *gentype.ClientWithList[*coordinationv1.Lease, *coordinationv1.LeaseList] {
	return gentype.NewClientWithList("leases", c.coordination, c.parameters, namespace, empty[coordinationv1.Lease], empty[coordinationv1.LeaseList])
}

// Events gives the client of a namespace's Events.
func (c *Clientset) Events(namespace string) *gentype.ClientWithList[*corev1.Event, *corev1.EventList] {
	return gentype.NewClientWithList("events", c.core, c.parameters, namespace, empty[corev1.Event], empty[corev1.EventList])
}

// Namespaces gives the client of the cluster's namespaces.
func (c *Clientset) Namespaces() *gentype.Client[*corev1.Namespace] {
	return gentype.NewClient("namespaces", c.core, c.parameters, "", empty[corev1.Namespace])
}

// Nodes gives the client of the cluster's nodes.
func (c *Clientset) Nodes() *gentype.ClientWithList[*corev1.Node, *corev1.NodeList] {
	return gentype.NewClientWithList("nodes", c.core, c.parameters, "", empty[corev1.Node], empty[corev1.NodeList])
}

// PersistentVolumeClaims gives the client of a namespace's PersistentVolumeClaims.
func (c *Clientset) PersistentVolumeClaims(namespace string) *gentype.ClientWithList[*corev1.PersistentVolumeClaim, *corev1.PersistentVolumeClaimList] {
	return gentype.NewClientWithList("persistentvolumeclaims", c.core, c.parameters, namespace, empty[corev1.PersistentVolumeClaim], empty[corev1.PersistentVolumeClaimList])
}

// PersistentVolumes gives the client of the cluster's PersistentVolumes.
func (c *Clientset) PersistentVolumes() *gentype.ClientWithList[*corev1.PersistentVolume, *corev1.PersistentVolumeList] {
	return gentype.NewClientWithList("persistentvolumes", c.core, c.parameters, "", empty[corev1.PersistentVolume], empty[corev1.PersistentVolumeList])
}

// Pods gives the client of a namespace's Pods.
func (c *Clientset) Pods(namespace string) *gentype.ClientWithList[*corev1.Pod, *corev1.PodList] {
	return gentype.NewClientWithList("pods", c.core, c.parameters, namespace, empty[corev1.Pod], empty[corev1.PodList])
}

// Secrets gives the client of a namespace's Secrets.
func (c *Clientset) Secrets(namespace string) *gentype.Client[*corev1.Secret] {
	return gentype.NewClient("secrets", c.core, c.parameters, namespace, empty[corev1.Secret])
}

// TokenReviews gives the client of the cluster's TokenReviews.
func (c *Clientset) TokenReviews() *gentype.Client[*authenticationv1.TokenReview] {
	return gentype.NewClient("tokenreviews", c.authentication, c.parameters, "", empty[authenticationv1.TokenReview])
}

// SubjectAccessReviews gives the client of the cluster's SubjectAccessReviews.
func (c *Clientset) SubjectAccessReviews() *gentype.Client[*authorizationv1.SubjectAccessReview] {
	return gentype.NewClient("subjectaccessreviews", c.authorization, c.parameters, "", empty[authorizationv1.SubjectAccessReview])
}

// APIServices gives the client of the cluster's APIServices.
func (c *Clientset) APIServices() *gentype.Client[*apiregistrationv1.APIService] {
	return gentype.NewClient("apiservices", c.apiRegistration, c.parameters, "", empty[apiregistrationv1.APIService])
}

// VolumeSnapshots gives the client of a namespace's VolumeSnapshots.
func (c *Clientset) VolumeSnapshots(namespace string) *gentype.ClientWithList[*snapshotv1.VolumeSnapshot, *snapshotv1.VolumeSnapshotList] {
	return gentype.NewClientWithList("volumesnapshots", c.snapshot, c.parameters, namespace, empty[snapshotv1.VolumeSnapshot], empty[snapshotv1.VolumeSnapshotList])
}

// VolumeGroupSnapshots gives the client of a namespace's VolumeGroupSnapshots.
func (c *Clientset) VolumeGroupSnapshots(namespace string) *gentype.Client[*groupsnapshotv1.VolumeGroupSnapshot] {
	return gentype.NewClient("volumegroupsnapshots", c.groupSnapshot, c.parameters, namespace, empty[groupsnapshotv1.VolumeGroupSnapshot])
}

// VolumeSnapshotContents gives the client of the cluster's VolumeSnapshotContents.
func (c *Clientset) VolumeSnapshotContents() *gentype.ClientWithList[*snapshotv1.VolumeSnapshotContent, *snapshotv1.VolumeSnapshotContentList] {
	return gentype.NewClientWithList("volumesnapshotcontents", c.snapshot, c.parameters, "", empty[snapshotv1.VolumeSnapshotContent], empty[snapshotv1.VolumeSnapshotContentList])
}

// VolumeGroupSnapshotContents gives the client of the cluster's VolumeGroupSnapshotContents.
func (c *Clientset) VolumeGroupSnapshotContents() *gentype.ClientWithList[*groupsnapshotv1.VolumeGroupSnapshotContent, *groupsnapshotv1.VolumeGroupSnapshotContentList] {
	return gentype.NewClientWithList("volumegroupsnapshotcontents", c.groupSnapshot, c.parameters, "",
		empty[groupsnapshotv1.VolumeGroupSnapshotContent], empty[groupsnapshotv1.VolumeGroupSnapshotContentList])
}
