//! Emptied boxes, kept by the thread that collected them for its next writes.
//!
//! Collection frees them in bursts that overflow the allocator's own cache for the thread.

use crate::sync::{Mutex, Striped};

/// Loom gains nothing from another lock.
const KEPT_BYTES: usize = if cfg!(anabranch_loom) { 0 } else { 32 << 10 };

pub(super) struct Recycled<T>(Striped<Mutex<Vec<Box<T>>>>);

impl<T> Recycled<T> {
    const KEPT: usize = KEPT_BYTES / size_of::<T>();

    pub fn new() -> Self {
        Self(Striped::default())
    }

    #[inline]
    pub fn take(&self) -> Option<Box<T>> {
        if Self::KEPT == 0 { None } else { self.0.local().lock().pop() }
    }

    /// Takes as many of them as there is room for.
    pub fn keep(&self, boxes: &mut Vec<Box<T>>) {
        if Self::KEPT > 0 && !boxes.is_empty() {
            let mut kept = self.0.local().lock();
            let room = boxes.len().min(Self::KEPT - kept.len());
            kept.extend(boxes.drain(boxes.len() - room..));
        }
    }

    pub fn clear(&self) {
        if Self::KEPT > 0 {
            self.0.iter().for_each(|kept| *kept.lock() = Vec::new());
        }
    }
}
