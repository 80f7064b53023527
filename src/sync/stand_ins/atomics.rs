//! Loom's atomics, with a gap in its search closed.
//!
//! Loom compares a write only with the last access to that atomic. If that was the writer's own load,
//! as when a transaction begins and then commits, it never tries the write ahead of another thread's
//! earlier load. So here each load leaves a [`Contact`], which the next write touches.

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::schedule::Contact;
use super::unseen;

#[derive(Debug, Default)]
pub(crate) struct AtomicU64 {
    value: loom::sync::atomic::AtomicU64,
    loads_since_write: Mutex<Vec<Contact>>,
}

impl AtomicU64 {
    pub fn new(value: u64) -> Self {
        Self { value: value.into(), loads_since_write: Mutex::default() }
    }

    pub fn load(&self, order: Ordering) -> u64 {
        let value = self.value.load(order);
        let contact = Contact::default();
        contact.touch();
        unseen(&self.loads_since_write).push(contact);
        value
    }

    pub fn store(&self, value: u64, order: Ordering) {
        self.value.store(value, order);
        self.race_with_loads();
    }

    /// As in `std`: a load, which may be stale, and then a compare-and-swap loop.
    pub fn fetch_update(
        &self,
        set_order: Ordering,
        fetch_order: Ordering,
        mut update: impl FnMut(u64) -> Option<u64>,
    ) -> Result<u64, u64> {
        let mut current = self.load(fetch_order);
        while let Some(next) = update(current) {
            let exchanged = self.value.compare_exchange(current, next, set_order, fetch_order);
            self.race_with_loads();
            match exchanged {
                Ok(before) => return Ok(before),
                Err(found) => current = found,
            }
        }
        Err(current)
    }

    fn race_with_loads(&self) {
        let loads = std::mem::take(&mut *unseen(&self.loads_since_write));
        loads.iter().for_each(Contact::touch);
    }
}

macro_rules! read_modify_write {
    ($($name:ident),*) => {
        impl AtomicU64 {$(
            pub fn $name(&self, operand: u64, order: Ordering) -> u64 {
                let before = self.value.$name(operand, order);
                self.race_with_loads();
                before
            }
        )*}
    };
}

read_modify_write!(swap, fetch_add, fetch_sub, fetch_and, fetch_or, fetch_max);

#[derive(Default)]
pub(crate) struct AtomicBool(AtomicU64);

impl AtomicBool {
    pub fn new(value: bool) -> Self {
        Self(AtomicU64::new(value.into()))
    }

    pub fn load(&self, order: Ordering) -> bool {
        self.0.load(order) != 0
    }

    pub fn store(&self, value: bool, order: Ordering) {
        self.0.store(value.into(), order);
    }
}
