//! Decodes a table's recovered records into its store, in parallel.
//!
//! Each wave of chunks is decoded by all threads. Then each inserts into shards of its own, which
//! keeps every key's updates in order.

use std::hint::black_box;

use super::spellings::{Sighting, Spellings};
use super::stored::{CHUNK_BYTES, Chunk, Source};
use super::{Restored, Store, StoredRecords};
use crate::format::frame::Change;
use crate::format::{Row, TableInfo};
use crate::stats::Growth;
use crate::sync::{ShardId, Workers, core_count};
use crate::types::DataType;
use crate::{Key, Result, Timestamp};

/// Chunks decoded by each thread before they are inserted, which bounds the memory in between.
const CHUNKS_PER_THREAD: usize = 4;
/// Keys are looked up this many ahead, so that their cache misses overlap.
const GROUP: usize = 16;
const MAX_GUESSED_KEYS: usize = 1 << 18;
const MAX_THREADS: usize = 16;

/// What a table has learnt from its records, besides their contents.
pub(crate) struct Loaded<K> {
    pub growth: Growth,
    pub spellings: Spellings<K>,
}

/// One thread's share of a load.
// Aligned, or the threads would pass one cache line back and forth for every record.
#[repr(align(128))]
struct Share<K, R> {
    thread: usize,
    pending: Vec<Decoded<K, R>>,
    restored: u32,
    loaded: Loaded<K>,
}

type Decoded<K, R> = Vec<(Restored<K, R>, Sighting)>;

impl StoredRecords {
    /// Decodes the records into an empty `store`, in a run whose clock began at `opened_at`.
    pub fn load<K: Key, D: DataType, S: Store<K, D>>(
        &self,
        source: Source<'_>,
        table: &TableInfo,
        store: &S,
        opened_at: Timestamp,
    ) -> Result<Loaded<K>> {
        let shards = &store.index().shards;
        let bytes: usize = self.chunks.iter().map(|chunk| chunk.bytes).sum();
        let threads = core_count().min(MAX_THREADS).min(bytes.div_ceil(CHUNK_BYTES)).max(1);
        let workers = Workers::new(threads);
        // Retained history may be all new keys, or all one key. Room that is never used costs little.
        let expected_keys = self.count.min(self.settled + MAX_GUESSED_KEYS);
        let keys_per_shard = expected_keys / ShardId::all().len();
        if keys_per_shard > 0 {
            workers
                .map(ShardId::all().collect(), |shard| shards.write(shard).reserve(keys_per_shard));
        }

        let nothing = || Loaded { growth: Growth::default(), spellings: Spellings::new(opened_at) };
        let new_share =
            |thread| Share { thread, pending: Vec::new(), restored: 0, loaded: nothing() };
        let mut shares: Vec<_> = (0..threads).map(new_share).collect();
        for wave in self.chunks.chunks(threads * CHUNKS_PER_THREAD) {
            let decode = |chunk| decode(source, table, store, chunk, threads);
            for decoded in workers.map(wave.iter().collect(), decode) {
                shares.iter_mut().zip(decoded?).for_each(|(share, part)| share.pending.push(part));
            }
            let inserted =
                workers.map(shares.iter_mut().collect(), |share| share.insert(store, threads));
            inserted.into_iter().collect::<Result<()>>()?;
        }
        workers.map(ShardId::all().collect(), |shard| shards.write(shard).shrink_to_fit());

        let growth = shares.iter().map(|share| share.loaded.growth).sum();
        let mut spellings = Spellings::new(opened_at);
        shares.into_iter().for_each(|share| spellings.absorb(share.loaded.spellings));
        Ok(Loaded { growth, spellings })
    }
}

/// A chunk's updates, by the thread that is to insert them.
fn decode<K: Key, D: DataType, S: Store<K, D>>(
    source: Source<'_>,
    table: &TableInfo,
    store: &S,
    chunk: &Chunk,
    threads: usize,
) -> Result<Vec<Decoded<K, S::Recovered>>> {
    let shards = &store.index().shards;
    let mut by_thread: Vec<Vec<_>> = (0..threads).map(|_| Vec::new()).collect();
    let mut scratch = Vec::new();
    chunk.visit(source, &mut |stamps, update, position| {
        let row = Row { table, key: Some(update.key), position: Some(position) };
        let key: K = match row.decode_key(update.key) {
            // What it deleted is either gone, or is reported itself.
            Err(_) if update.change == Change::Absent => return Ok(()),
            decoded => decoded?,
        };
        let (hash, sighting) = (shards.hash(&key), Sighting::of(&key, update, &mut scratch));
        let update = store.decode(update, position)?;
        let restored = Restored { hash, key, stamps, position: 0, update };
        by_thread[shards.shard_of(hash).index() % threads].push((restored, sighting));
        Ok(())
    })?;
    Ok(by_thread)
}

impl<K: Key, R> Share<K, R> {
    fn insert<D: DataType>(
        &mut self,
        store: &impl Store<K, D, Recovered = R>,
        threads: usize,
    ) -> Result<()> {
        let shards = &store.index().shards;
        // Held throughout, because a lock for each record would stop its cache misses overlapping.
        let own = ShardId::all().skip(self.thread).step_by(threads);
        let mut own: Vec<_> = own.map(|shard| shards.write(shard)).collect();
        let (Loaded { growth, spellings }, mut scratch) = (&mut self.loaded, Vec::new());
        let place = |hash| shards.shard_of(hash).index() / threads;
        for part in self.pending.drain(..) {
            let mut part = part.into_iter();
            while let Some((restored, sighting)) = part.next() {
                if part.len() % GROUP == 0 {
                    for (Restored { hash, .. }, _) in part.as_slice().iter().take(GROUP) {
                        black_box(own[place(*hash)].find(*hash, |_, _| true));
                    }
                }
                let shard = &mut own[place(restored.hash)];
                let held = shard.find_entry(restored.hash, |held, _| *held == restored.key);
                spellings.note(
                    &restored.key,
                    restored.stamps.ct,
                    sighting,
                    held.map(|(key, _)| key),
                    &mut scratch,
                );
                self.restored = self.restored.wrapping_add(1);
                store.restore(shard, Restored { position: self.restored, ..restored }, growth)?;
            }
        }
        Ok(())
    }
}
