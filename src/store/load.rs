//! Decodes a table's recovered records into its store, in parallel.
//!
//! All threads read a wave of chunks and hash its keys. Then each restores the updates of its own
//! shards, which keeps every key's in order. Only those two steps know the table's types.

use super::overdue_rows::{OverdueRows, identity};
use super::schedule::Schedule;
use super::spellings::{Notes, Spellings};
use super::stored::{CHUNK_BYTES, Chunk, Source, StoredRecords, StoredUpdate};
use super::strays::LoadedStrays;
use super::version_map::{AnyVersions, Ledger, Resize};
use crate::stats::Growth;
use crate::sync::{KeyHash, PREFETCH_GROUP, ShardId, Workers, core_count};
use crate::time::Moment;
use crate::{Result, Timestamp};

/// Chunks read by each thread before they are restored, which bounds the memory in between.
const CHUNKS_PER_THREAD: usize = 4;
const MAX_GUESSED_KEYS: usize = 1 << 18;
const MAX_THREADS: usize = 16;

/// The empty table that is being loaded.
pub(crate) trait Target: Sync {
    fn any_versions(&self) -> &dyn AnyVersions;

    fn schedule(&self) -> &Schedule;

    /// The hash of the update's key, or `None` if the update is to be left out.
    fn hash_of(&self, stored: &StoredUpdate<'_>) -> Result<Option<KeyHash>>;

    fn restore(
        &self,
        hash: KeyHash,
        stored: &StoredUpdate<'_>,
        progress: &mut Progress,
    ) -> Result<()>;
}

/// What one thread has learnt from its updates, besides their contents.
// Aligned, or the threads would pass one cache line back and forth for every record.
#[repr(align(128))]
pub(crate) struct Progress {
    pub ledger: Ledger,
    pub notes: Notes,
    pub strays: LoadedStrays,
    pub restored: u32,
}

type Hashed<'a> = Vec<(KeyHash, StoredUpdate<'a>)>;

impl StoredRecords {
    /// Decodes the records into `target`, in a run whose clock began at `opened_at`, and which has no
    /// snapshot below `horizon`, whose time is the present.
    pub fn load(
        &self,
        source: Source<'_>,
        target: &dyn Target,
        opened_at: Timestamp,
        horizon: Moment,
    ) -> Result<(Growth, Spellings)> {
        let bytes: usize = self.chunks.iter().map(|chunk| chunk.bytes).sum();
        let threads = core_count().min(MAX_THREADS).min(bytes.div_ceil(CHUNK_BYTES)).max(1);
        let (workers, versions) = (Workers::new(threads), target.any_versions());
        let resize_all =
            |resize| workers.map(ShardId::all().collect(), |it| versions.resize(it, resize));
        // Retained history may be all new keys, or all one key. Room that is never used costs little.
        let expected_keys = self.count.min(self.settled + MAX_GUESSED_KEYS);
        resize_all(Resize::Reserve(expected_keys / ShardId::all().len()));

        let nothing_yet = |_| Progress {
            ledger: Ledger::default(),
            notes: Notes::new(opened_at),
            strays: LoadedStrays::new(self.last_effect, horizon.st),
            restored: 0,
        };
        let overdue = OverdueRows::new(self, source, horizon);
        let mut shares: Vec<_> = (0..threads).map(nothing_yet).collect();
        for wave in self.chunks.chunks(threads * CHUNKS_PER_THREAD) {
            let contents = workers.map(wave.iter().collect(), |chunk| chunk.read(source));
            let contents = contents.into_iter().collect::<Result<Vec<_>>>()?;
            let hashed = workers.map(wave.iter().zip(&contents).collect(), |(chunk, contents)| {
                hash_keys(source, target, &overdue, chunk, contents, threads)
            });
            let hashed = hashed.into_iter().collect::<Result<Vec<_>>>()?;
            let restored =
                workers.map(shares.iter_mut().enumerate().collect(), |(thread, share)| {
                    hashed.iter().try_for_each(|by_thread| {
                        restore(target, &overdue, &by_thread[thread], share)
                    })
                });
            restored.into_iter().collect::<Result<()>>()?;
        }
        shares.iter().try_for_each(|share| share.strays.check(&overdue))?;
        if overdue.has_excused_any() {
            target.schedule().start();
        }
        resize_all(Resize::ToFit);

        let growth = shares.iter().map(|share| share.ledger.growth).sum();
        let mut spellings = Spellings::new(opened_at);
        shares.into_iter().for_each(|share| spellings.absorb(share.notes.spellings));
        Ok((growth, spellings))
    }
}

/// A chunk's updates, by the thread that is to restore them.
fn hash_keys<'a>(
    source: Source<'_>,
    target: &dyn Target,
    overdue: &OverdueRows<'_>,
    chunk: &'a Chunk,
    contents: &'a [u8],
    threads: usize,
) -> Result<Vec<Hashed<'a>>> {
    let mut by_thread = vec![Vec::new(); threads];
    chunk.visit(source, contents, |stored| {
        match target.hash_of(&stored) {
            Ok(Some(hash)) => by_thread[ShardId::of(hash).index() % threads].push((hash, stored)),
            Ok(None) => {}
            Err(error) => overdue.excuse(&identity(stored.update.key), error)?,
        }
        Ok(())
    })?;
    Ok(by_thread)
}

fn restore(
    target: &dyn Target,
    overdue: &OverdueRows<'_>,
    updates: &Hashed<'_>,
    progress: &mut Progress,
) -> Result<()> {
    let versions = target.any_versions();
    for group in updates.chunks(PREFETCH_GROUP) {
        versions.prefetch(&mut group.iter().map(|(hash, _)| *hash));
        for (hash, stored) in group {
            progress.restored = progress.restored.wrapping_add(1);
            if let Err(error) = target.restore(*hash, stored, progress) {
                overdue.excuse(&identity(stored.update.key), error)?;
            }
        }
        progress.ledger.discarded.clear();
        target.schedule().apply(&mut progress.ledger.rescheduled);
    }
    Ok(())
}
