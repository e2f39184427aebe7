package kubernetes

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	etcdkubernetes "go.etcd.io/etcd/client/v3/kubernetes"
	"k8s.io/apimachinery/pkg/api/apitesting"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apiserver/pkg/apis/example"
	examplev1 "k8s.io/apiserver/pkg/apis/example/v1"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/etcd3"
	"k8s.io/apiserver/pkg/storage/feature"
	suite "k8s.io/apiserver/pkg/storage/testing"
	"k8s.io/apiserver/pkg/storage/value"
	"k8s.io/utils/clock"

	"github.com/mrpd/mrpd/conformance/rig"
)

// valuePrefix starts each stored value, as a cipher's header would.
const valuePrefix = "test!"

var pods = schema.GroupResource{Resource: "pods"}

// A store is Kubernetes' own storage layer on an empty store, with the hooks that its tests ask for.
type store struct {
	storage.Interface
	*transformer
	codec  *codec
	client *clientv3.Client
	lists  *suite.KubernetesRecorder
	reads  *suite.KVRecorder
}

func newStore(t *testing.T) *store {
	scheme := runtime.NewScheme()
	metav1.AddToGroupVersion(scheme, metav1.SchemeGroupVersion)
	rig.Must(t, errors.Join(example.AddToScheme(scheme), examplev1.AddToScheme(scheme)))

	client, err := etcdkubernetes.New(rig.Config(rig.Store(t)...))
	rig.Must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	s := &store{
		transformer: newTransformer(),
		codec:       &codec{Codec: apitesting.TestCodec(serializer.NewCodecFactory(scheme), examplev1.SchemeGroupVersion)},
		client:      client.Client,
		lists:       suite.NewKubernetesRecorder(client.Kubernetes),
	}
	s.reads = suite.NewKVRecorder(client.KV, s.lists)
	client.KV, client.Kubernetes = s.reads, s.lists

	feature.DefaultFeatureSupportChecker = feature.NewDefaultFeatureSupportChecker() // forgets the last server
	compactor := etcd3.NewCompactor(s.client, 0, clock.RealClock{}, nil)
	t.Cleanup(compactor.Stop)
	leases, versioner := etcd3.NewDefaultLeaseManagerConfig(), storage.APIObjectVersioner{}
	leases.ReuseDurationSeconds = 1 // the tests wait for objects to expire
	layer, err := etcd3.New(client, compactor, s.codec,
		func() runtime.Object { return new(example.Pod) }, func() runtime.Object { return new(example.PodList) },
		"", "/pods/", pods, s.transformer, leases, etcd3.NewDefaultDecoder(s.codec, versioner), versioner)
	rig.Must(t, err)
	t.Cleanup(layer.Close)
	s.Interface = layer
	return s
}

// write raises the store's revision, and changes no object.
func (s *store) write(ctx context.Context, t *testing.T) int64 {
	resp, err := s.client.Put(ctx, "elsewhere", "")
	rig.Must(t, err)
	return resp.Header.Revision
}

// compact compacts as an API server does, and waits until the storage layer has noticed.
func (s *store) compact(ctx context.Context, t *testing.T, resourceVersion string) {
	revision, err := strconv.ParseInt(resourceVersion, 10, 64)
	rig.Must(t, err)
	for turn, compacted := int64(0), int64(0); compacted != revision; {
		turn, _, compacted, err = etcd3.Compact(ctx, s.client, turn, revision)
		rig.Must(t, err)
	}
	rig.Eventually(t, func(context.Context) error {
		if seen := s.CompactRevision(); seen != revision {
			return fmt.Errorf("the storage layer has seen a compaction at %d, and not at %d", seen, revision)
		}
		return nil
	})
}

// checkStored requires a key to hold a pod, without the fields that are filled in on reading.
func (s *store) checkStored(ctx context.Context, t *testing.T, key string) {
	resp, err := s.client.Get(ctx, key)
	rig.Must(t, err)
	if len(resp.Kvs) != 1 {
		t.Fatalf("%s is not stored", key)
	}
	var pod example.Pod
	rig.Must(t, runtime.DecodeInto(s.codec, resp.Kvs[0].Value[len(valuePrefix):], &pod))
	if pod.ResourceVersion != "" || pod.SelfLink != "" {
		t.Errorf("%s is stored with version %q and link %q", key, pod.ResourceVersion, pod.SelfLink)
	}
}

// checkPaging requires a list to have decoded so many objects, from pages that double in size.
func (s *store) checkPaging(t *testing.T, pageSize, objects uint64) {
	pages := uint64(1)
	for read := uint64(1); pageSize > 0 && read < objects; pages++ {
		read += pageSize << pages
	}
	if decoded, calls := s.prefix.GetReadsAndReset(), s.reads.GetReadsAndReset(); decoded != objects || calls != pages {
		t.Errorf("decoded %d objects from %d pages, want %d from %d", decoded, calls, objects, pages)
	}
}

func (s *store) keys(ctx context.Context) (keys []string, _ error) {
	resp, err := s.client.Get(ctx, "/pods/", clientv3.WithPrefix(), clientv3.WithKeysOnly())
	if err != nil {
		return nil, err
	}
	for _, kv := range resp.Kvs {
		keys = append(keys, string(kv.Key))
	}
	return keys, nil
}

var errBroken = errors.New("bits flipped")

// A codec can be made to fail.
type codec struct {
	runtime.Codec
	broken atomic.Bool
}

func (c *codec) Decode(data []byte, kind *schema.GroupVersionKind, into runtime.Object) (runtime.Object, *schema.GroupVersionKind, error) {
	if c.broken.Load() {
		return nil, nil, errBroken
	}
	return c.Codec.Decode(data, kind, into)
}

// A transformer can be replaced, or made to fail, while the storage layer uses it.
type transformer struct {
	prefix *suite.PrefixTransformer
	broken atomic.Bool

	mu      sync.Mutex
	current value.Transformer
}

func newTransformer() *transformer {
	prefix := suite.NewPrefixTransformer([]byte(valuePrefix), false)
	return &transformer{prefix: prefix, current: prefix}
}

func (tr *transformer) get() value.Transformer {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.current
}

func (tr *transformer) set(next value.Transformer) (undo func()) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	was := tr.current
	tr.current = next
	return func() { tr.set(was) }
}

func (tr *transformer) UpdateTransformer(modify suite.TransformerModifier) func() {
	return tr.set(modify(tr.get()))
}

func (tr *transformer) UpdatePrefixTransformer(modify suite.PrefixTransformerModifier) func() {
	return tr.set(modify(new(*tr.prefix)))
}

func (tr *transformer) TransformToStorage(ctx context.Context, data []byte, c value.Context) ([]byte, error) {
	return tr.get().TransformToStorage(ctx, data, c)
}

func (tr *transformer) TransformFromStorage(ctx context.Context, data []byte, c value.Context) ([]byte, bool, error) {
	if tr.broken.Load() {
		return nil, false, errBroken
	}
	return tr.get().TransformFromStorage(ctx, data, c)
}

// corruptError returns the error of an object that cannot be read. Its type is not exported.
func corruptError() error {
	broken := newTransformer()
	broken.broken.Store(true)
	_, _, err := etcd3.WithCorruptObjErrorHandlingTransformer(broken).TransformFromStorage(context.Background(), nil, nil)
	return err
}
