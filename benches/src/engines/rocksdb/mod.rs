//! RocksDB through the system library's C API: optimistic transactions for what reads and
//! writes (serializable, as every read is for update), plain batches for blind writes, and its
//! merge operator for counters.
//!
//! Every call is sound for the same reasons: a handle lives in an [`Owned`] that outlives its
//! uses, and each pointer comes from a live slice whose length is passed beside it.
#![expect(unsafe_code, reason = "the Rust bindings would build RocksDB from source")]

mod ffi;

use std::ffi::{CStr, CString};
use std::ptr;

use anyhow::{Result, bail};
use parking_lot::Mutex;

use self::ffi::*;
use super::bytes::{Attempt, ByteStore, retry};
use super::{Aborts, Class, Config, present};
use crate::data::Key;

/// A handle with the function that destroys it.
struct Owned(Handle, unsafe extern "C" fn(Handle));

// SAFETY: databases and options are thread-safe, and the other handles are never shared.
unsafe impl Send for Owned {}
// SAFETY: as above.
unsafe impl Sync for Owned {}

impl Drop for Owned {
    fn drop(&mut self) {
        unsafe { self.1(self.0) }
    }
}

/// Fields drop in order: transactions before the base, the base before the database.
pub struct Rocksdb {
    spare_transactions: Mutex<Vec<Owned>>,
    base: Owned,
    db: Owned,
    read: Owned,
    write: Owned,
    transaction: Owned,
}

fn checked<T>(call: impl FnOnce(ErrorOut) -> T) -> Result<T> {
    let mut error = ptr::null_mut();
    let output = call(&raw mut error);
    if error.is_null() {
        return Ok(output);
    }
    let message = unsafe { CStr::from_ptr(error) }.to_string_lossy().into_owned();
    unsafe { rocksdb_free(error.cast()) };
    bail!(message)
}

type Accessor = unsafe extern "C" fn(Handle, *mut usize) -> *const u8;

/// # Safety
/// `accessor` must suit the handle, which must not change while the bytes are in use.
unsafe fn bytes_of(owner: &Owned, accessor: Accessor) -> &[u8] {
    let mut len = 0;
    unsafe { std::slice::from_raw_parts(accessor(owner.0, &raw mut len), len) }
}

/// Runs a lookup that returns a pinned slice, and inspects the value in place.
fn pinned<R>(
    lookup: impl FnOnce(ErrorOut) -> Handle,
    inspect: impl FnOnce(&[u8]) -> Result<R>,
) -> Result<R> {
    let found = present(ptr::NonNull::new(checked(lookup)?))?;
    let slice = Owned(found.as_ptr(), rocksdb_pinnableslice_destroy);
    inspect(unsafe { bytes_of(&slice, rocksdb_pinnableslice_value) })
}

impl Rocksdb {
    fn write_batch<V: AsRef<[u8]>>(
        &self,
        add: unsafe extern "C" fn(Handle, *const u8, usize, *const u8, usize),
        entries: impl Iterator<Item = (Key, V)>,
    ) -> Result<()> {
        let batch = Owned(unsafe { rocksdb_writebatch_create() }, rocksdb_writebatch_destroy);
        for (key, value) in entries {
            let value = value.as_ref();
            unsafe { add(batch.0, key.as_ptr(), key.len(), value.as_ptr(), value.len()) };
        }
        checked(|error| unsafe { rocksdb_write(self.base.0, self.write.0, batch.0, error) })
    }

    /// Begins a transaction, in the allocation of a finished one where there is one.
    fn begin(&self) -> Owned {
        let spare = self.spare_transactions.lock().pop();
        let reused = spare.as_ref().map_or(ptr::null_mut(), |tx| tx.0);
        let tx = unsafe {
            rocksdb_optimistictransaction_begin(self.db.0, self.write.0, self.transaction.0, reused)
        };
        spare.unwrap_or_else(|| Owned(tx, rocksdb_transaction_destroy))
    }
}

impl ByteStore for Rocksdb {
    fn create(config: Config<'_>) -> Result<Self> {
        const NO_COMPRESSION: i32 = 0;
        let class = config.setup.class;
        let path = CString::new(config.dir.as_os_str().as_encoded_bytes())?;
        unsafe {
            let options = Owned(rocksdb_options_create(), rocksdb_options_destroy);
            rocksdb_options_set_create_if_missing(options.0, 1);
            rocksdb_options_set_compression(options.0, NO_COMPRESSION);
            rocksdb_options_set_manual_wal_flush(options.0, (class == Class::Unsynced).into());
            rocksdb_options_set_uint64add_merge_operator(options.0);
            rocksdb_options_optimize_for_point_lookup(options.0, 256);
            let write = Owned(rocksdb_writeoptions_create(), rocksdb_writeoptions_destroy);
            rocksdb_writeoptions_disable_WAL(write.0, (class == Class::Memory).into());
            rocksdb_writeoptions_set_sync(write.0, (class == Class::Synced).into());
            let db =
                checked(|e| rocksdb_optimistictransactiondb_open(options.0, path.as_ptr(), e))?;
            Ok(Self {
                spare_transactions: Mutex::default(),
                base: Owned(
                    rocksdb_optimistictransactiondb_get_base_db(db),
                    rocksdb_optimistictransactiondb_close_base_db,
                ),
                db: Owned(db, rocksdb_optimistictransactiondb_close),
                read: Owned(rocksdb_readoptions_create(), rocksdb_readoptions_destroy),
                write,
                transaction: Owned(
                    rocksdb_optimistictransaction_options_create(),
                    rocksdb_optimistictransaction_options_destroy,
                ),
            })
        }
    }

    fn get<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        let (base, options) = (self.base.0, self.read.0);
        pinned(
            |e| unsafe { rocksdb_get_pinned(base, options, key.as_ptr(), key.len(), e) },
            inspect,
        )
    }

    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (Key, V)>) -> Result<()> {
        self.write_batch(rocksdb_writebatch_put, entries)
    }

    fn update<V: AsRef<[u8]>>(
        &self,
        keys: &[&Key],
        change: impl Fn(usize, &[u8]) -> Result<V>,
    ) -> Result<Aborts> {
        retry(|| {
            let tx = self.begin();
            for (at, key) in keys.iter().enumerate() {
                let (key, len) = (key.as_ptr(), key.len());
                let lookup = |e| unsafe {
                    rocksdb_transaction_get_pinned_for_update(tx.0, self.read.0, key, len, 1, e)
                };
                let new = pinned(lookup, |old| change(at, old))?;
                let new = new.as_ref();
                checked(|e| unsafe {
                    rocksdb_transaction_put(tx.0, key, len, new.as_ptr(), new.len(), e);
                })?;
            }
            let commit = checked(|e| unsafe { rocksdb_transaction_commit(tx.0, e) });
            self.spare_transactions.lock().push(tx);
            match commit {
                Ok(()) => Ok(Attempt::Ended),
                Err(error) if is_conflict(&error.to_string()) => Ok(Attempt::Conflict),
                Err(error) => Err(error),
            }
        })
    }

    fn add_one(&self, keys: [&Key; 2]) -> Result<Aborts> {
        let operands = keys.into_iter().map(|key| (*key, 1_u64.to_le_bytes()));
        self.write_batch(rocksdb_writebatch_merge, operands).map(|()| 0)
    }

    fn range(&self, from: &Key, limit: usize, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        unsafe {
            let iter =
                Owned(rocksdb_create_iterator(self.base.0, self.read.0), rocksdb_iter_destroy);
            rocksdb_iter_seek(iter.0, from.as_ptr(), from.len());
            for _ in (0..limit).take_while(|_| rocksdb_iter_valid(iter.0) != 0) {
                visit(bytes_of(&iter, rocksdb_iter_key), bytes_of(&iter, rocksdb_iter_value));
                rocksdb_iter_next(iter.0);
            }
            checked(|error| rocksdb_iter_get_error(iter.0, error))
        }
    }

    /// A cached table with a hash index answers faster than the memtable's skip list.
    fn optimise(&self) -> Result<()> {
        let options = Owned(unsafe { rocksdb_flushoptions_create() }, rocksdb_flushoptions_destroy);
        checked(|error| unsafe { rocksdb_flush(self.base.0, options.0, error) })
    }
}

/// The C API gives only the text of a status: these are `Busy` and `TryAgain`.
fn is_conflict(message: &str) -> bool {
    message.starts_with("Resource busy") || message.starts_with("Operation failed. Try again")
}
