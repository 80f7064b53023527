//! Putting off the user's `Drop`, which may be slow or may call the database.

/// Keys and values that were given up under a latch or a lock, to be dropped once nothing is held.
#[derive(Default)]
pub(crate) struct Discarded(Vec<Box<dyn Send + Sync>>);

impl Discarded {
    pub fn push<T: Send + Sync + 'static>(&mut self, value: T) {
        if std::mem::needs_drop::<T>() {
            self.push_boxed(Box::new(value));
        }
    }

    fn push_boxed(&mut self, value: Box<dyn Send + Sync>) {
        self.0.push(value);
    }

    #[inline]
    pub fn clear(&mut self) {
        if !self.0.is_empty() {
            self.0 = Vec::new();
        }
    }
}
