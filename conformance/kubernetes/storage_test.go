package kubernetes

import (
	"context"
	"flag"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"k8s.io/apiserver/pkg/features"
	"k8s.io/apiserver/pkg/storage/etcd3"
	suite "k8s.io/apiserver/pkg/storage/testing"
	utilfeature "k8s.io/apiserver/pkg/util/feature"
	"k8s.io/component-base/featuregate"
	gatetesting "k8s.io/component-base/featuregate/testing"

	"github.com/mrpd/mrpd/conformance/rig"
)

// leftOut are the tests and cases that take a write's revision to be the last one plus 1.
// docs/etcd.md lists them too.
var leftOut = []string{
	"ConsistentList",
	"List/test_consistent_List",
	"List/test_List_with_limit",
	"List/test_List_with_continue_from_second_pod,_negative_resource_version_gives_consistent_read",
	"List/test_List_with_continue_from_second_pod_and_limit,_negative_resource_version_gives_consistent_read",
	"List/test_List_with_continue_from_third_pod,_negative_resource_version_gives_consistent_read",
	"List/test_List_with_future_resource_version,_match=Exact", // which is the last but one plus 2
}

var all = flag.Bool("all", false, "also run the storage tests that count revisions by one")

func TestMain(m *testing.M) {
	if flag.Parse(); !*all && !*rig.OnEtcd {
		// Only this flag can skip a case within one of the suite's functions.
		skip := flag.Lookup("test.skip").Value
		var patterns []string
		if skip.String() != "" {
			patterns = append(patterns, skip.String())
		}
		for _, name := range leftOut {
			patterns = append(patterns, "^TestStorage$/^"+strings.ReplaceAll(regexp.QuoteMeta(name), "/", "$/^")+"$")
		}
		_ = skip.Set(strings.Join(patterns, "|")) // it takes any string
	}
	os.Exit(m.Run())
}

// TestStorage runs each of the suite's functions on a store of its own.
func TestStorage(t *testing.T) {
	for _, name := range slices.Sorted(maps.Keys(storageTests)) {
		t.Run(name, func(t *testing.T) {
			for gate, on := range gates[name] {
				gatetesting.SetFeatureGateDuringTest(t, utilfeature.DefaultFeatureGate, gate, on)
			}
			storageTests[name](t.Context(), t, newStore(t))
		})
	}
}

var unsafeDeletion = map[featuregate.Feature]bool{features.AllowUnsafeMalformedObjectDeletion: true}

// gates has the features that a test needs on or off. The rest are as Kubernetes ships them.
var gates = map[string]map[featuregate.Feature]bool{
	"DeleteExpectedDecodeError":                                    unsafeDeletion,
	"DeleteExpectedTransformError":                                 unsafeDeletion,
	"DeleteWithConflictAndMissingExpectedTransformOrDecodeError":   unsafeDeletion,
	"DeleteWithSuggestionAndMissingExpectedTransformOrDecodeError": unsafeDeletion,
	"GetListWithErrorAggregation":                                  unsafeDeletion,
	"WatchWithUnsafeDelete":                                        unsafeDeletion,

	"GetListWithoutErrorAggregation": {features.AllowUnsafeMalformedObjectDeletion: false},

	// These count reads, and the feature adds one.
	"ListContinuation":           {features.ListFromCacheSnapshot: false},
	"ListContinuationWithFilter": {features.ListFromCacheSnapshot: false},
	"ListPaginationRareObject":   {features.ListFromCacheSnapshot: false},
}

type storageTest func(context.Context, *testing.T, *store)

// plain adapts a function that needs only the store.
func plain[S any](run func(context.Context, *testing.T, S)) storageTest {
	return func(ctx context.Context, t *testing.T, s *store) { run(ctx, t, any(s).(S)) }
}

// storageTests lacks only RunTestOptionalWatchBookmarksWithCorrectResourceVersion, which is for the
// API server's cache, and fails on etcd too.
var storageTests = map[string]storageTest{
	"ClusterScopedWatch":                         plain(suite.RunTestClusterScopedWatch),
	"ConditionalDelete":                          plain(suite.RunTestConditionalDelete),
	"CreateWithKeyExist":                         plain(suite.RunTestCreateWithKeyExist),
	"CreateWithTTL":                              plain(suite.RunTestCreateWithTTL),
	"DelayedWatchDelivery":                       plain(suite.RunTestDelayedWatchDelivery),
	"DeleteTriggerWatch":                         plain(suite.RunTestDeleteTriggerWatch),
	"DeleteWithConflict":                         plain(suite.RunTestDeleteWithConflict),
	"DeleteWithSuggestion":                       plain(suite.RunTestDeleteWithSuggestion),
	"DeleteWithSuggestionAndConflict":            plain(suite.RunTestDeleteWithSuggestionAndConflict),
	"DeleteWithSuggestionOfDeletedObject":        plain(suite.RunTestDeleteWithSuggestionOfDeletedObject),
	"Get":                                        plain(suite.RunTestGet),
	"GetListRecursivePrefix":                     plain(suite.RunTestGetListRecursivePrefix),
	"GuaranteedUpdateChecksStoredData":           plain(suite.RunTestGuaranteedUpdateChecksStoredData),
	"GuaranteedUpdateWithConflict":               plain(suite.RunTestGuaranteedUpdateWithConflict),
	"GuaranteedUpdateWithSuggestionAndConflict":  plain(suite.RunTestGuaranteedUpdateWithSuggestionAndConflict),
	"GuaranteedUpdateWithTTL":                    plain(suite.RunTestGuaranteedUpdateWithTTL),
	"KeySchema":                                  plain(suite.RunTestKeySchema),
	"ListPaging":                                 plain(suite.RunTestListPaging),
	"ListResourceVersionMatch":                   plain(suite.RunTestListResourceVersionMatch),
	"NamespaceScopedList":                        plain(suite.RunTestNamespaceScopedList),
	"NamespaceScopedWatch":                       plain(suite.RunTestNamespaceScopedWatch),
	"PreconditionalDeleteWithOnlySuggestionPass": plain(suite.RunTestPreconditionalDeleteWithOnlySuggestionPass),
	"PreconditionalDeleteWithSuggestion":         plain(suite.RunTestPreconditionalDeleteWithSuggestion),
	"SendInitialEventsBackwardCompatibility":     plain(suite.RunSendInitialEventsBackwardCompatibility),
	"TransformationFailure":                      plain(suite.RunTestTransformationFailure),
	"UnconditionalDelete":                        plain(suite.RunTestUnconditionalDelete),
	"ValidateDeletionWithOnlySuggestionValid":    plain(suite.RunTestValidateDeletionWithOnlySuggestionValid),
	"ValidateDeletionWithSuggestion":             plain(suite.RunTestValidateDeletionWithSuggestion),
	"Watch":                                      plain(suite.RunTestWatch),
	"WatchContextCancel":                         plain(suite.RunTestWatchContextCancel),
	"WatchDeleteEventObjectHaveLatestRV":         plain(suite.RunTestWatchDeleteEventObjectHaveLatestRV),
	"WatchError":                                 plain(suite.RunTestWatchError),
	"WatchErrorIsBlockingFurtherEvents":          plain(suite.RunWatchErrorIsBlockingFurtherEvents),
	"WatchFromNonZero":                           plain(suite.RunTestWatchFromNonZero),
	"WatchInitializationSignal":                  plain(suite.RunTestWatchInitializationSignal),
	"WatchListMatchSingle":                       plain(suite.RunWatchListMatchSingle),
	"WatchSemanticInitialEventsExtended":         plain(suite.RunWatchSemanticInitialEventsExtended),
	"WatchSemantics":                             plain(suite.RunWatchSemantics),
	"WatcherTimeout":                             plain(suite.RunTestWatcherTimeout),

	"CompactRevision": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestCompactRevision(ctx, t, s, s.write, s.compact)
	},
	"ConsistentList": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestConsistentList(ctx, t, s, s.write, false, true, false)
	},
	"Create": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestCreate(ctx, t, s, s.checkStored)
	},
	"DeleteExpectedDecodeError": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteExpectedTransformOrDecodeError(ctx, t, s, s.codec.broken.Store)
	},
	"DeleteExpectedTransformError": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteExpectedTransformOrDecodeError(ctx, t, s, s.broken.Store)
	},
	"DeleteWithConflictAndMissingExpectedTransformOrDecodeError": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteWithConflictAndMissingExpectedTransformOrDecodeError(ctx, t, s, s.codec.broken.Store)
	},
	"DeleteWithSuggestionAndMissingExpectedTransformOrDecodeError": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteWithSuggestionAndMissingExpectedTransformOrDecodeError(ctx, t, s)
	},
	"GetListNonRecursive": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestGetListNonRecursive(ctx, t, s.write, s)
	},
	"GetListWithErrorAggregation": func(ctx context.Context, t *testing.T, s *store) {
		s.Interface = etcd3.NewStoreWithUnsafeCorruptObjectDeletion(s.Interface, pods)
		suite.RunTestGetListWithErrorAggregation(ctx, t, s, corruptError())
	},
	"GetListWithoutErrorAggregation": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestGetListWithoutErrorAggregation(ctx, t, s, corruptError())
	},
	"GuaranteedUpdate": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestGuaranteedUpdate(ctx, t, s, s.checkStored)
	},
	"List": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestList(ctx, t, s, s.compact, false, s.lists)
	},
	"ListContinuation": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListContinuation(ctx, t, s, s.checkPaging)
	},
	"ListContinuationWithFilter": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListContinuationWithFilter(ctx, t, s, s.checkPaging)
	},
	"ListInconsistentContinuation": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListInconsistentContinuation(ctx, t, s, s.compact)
	},
	"ListPaginationRareObject": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListPaginationRareObject(ctx, t, s, s.checkPaging)
	},
	"ProgressNotify": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunOptionalTestProgressNotify(ctx, t, s, s.write)
	},
	"Stats": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestStats(ctx, t, s, s.codec, s.transformer, false)
	},
	"StatsWithSizes": func(ctx context.Context, t *testing.T, s *store) {
		rig.Must(t, s.EnableResourceSizeEstimation(s.keys))
		suite.RunTestStats(ctx, t, s, s.codec, s.transformer, true)
	},
	"WatchDispatchBookmarkEvents": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestWatchDispatchBookmarkEvents(ctx, t, s, false)
	},
	"WatchFromZero": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestWatchFromZero(ctx, t, s, s.compact)
	},
	"WatchWithUnsafeDelete": func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestWatchWithUnsafeDelete(ctx, t, s, corruptError())
	},
}
