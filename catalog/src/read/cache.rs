//! Decoded frames, kept for the pages of them that have not been asked for yet.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use moka::sync::Cache;

use super::layout::FrameRef;
use crate::format::frame::PageList;
use crate::{FileId, ImageStats};

pub(super) struct DecodedFrame {
    pub(super) pages: PageList,
    pub(super) data: Vec<u8>,
}

/// Serves one chain.
pub(super) struct FrameCache {
    frames: Cache<(FileId, FrameRef), Arc<DecodedFrame>>,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl FrameCache {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        const CACHE_ENTRY: usize = 400;
        let frames = Cache::builder()
            .max_capacity(capacity_bytes)
            // A frame is wanted again soon or never, as the kernel keeps the pages already served.
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, frame: &Arc<DecodedFrame>| (CACHE_ENTRY + frame.data.len()) as u32)
            .build();
        Self { frames, hits: AtomicU64::new(0), misses: AtomicU64::new(0) }
    }

    pub(super) fn get(&self, file: FileId, frame: FrameRef) -> Option<Arc<DecodedFrame>> {
        let found = self.frames.get(&(file, frame));
        let counter = if found.is_some() { &self.hits } else { &self.misses };
        counter.fetch_add(1, Ordering::Relaxed);
        found
    }

    pub(super) fn insert(&self, file: FileId, frame: FrameRef, decoded: DecodedFrame) {
        self.frames.insert((file, frame), Arc::new(decoded));
    }

    pub(super) fn stats(&self) -> ImageStats {
        self.frames.run_pending_tasks();
        ImageStats {
            cache_hits: self.hits.load(Ordering::Relaxed),
            cache_misses: self.misses.load(Ordering::Relaxed),
            cache_bytes: self.frames.weighted_size(),
            ..ImageStats::default()
        }
    }
}
