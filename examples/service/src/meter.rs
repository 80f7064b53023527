//! The service's tables and transactions.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anabranch::types::{Balance, Counter, Register};
use anabranch::{Database, OrderedTable, Result, Stats, Table};
use serde::{Deserialize, Serialize};

const MAX_NAME_BYTES: usize = 64;
const RECENT_CALLS: usize = 10;

/// A tenant or an endpoint. It has no `/`, so it can be part of a key that is scanned by prefix.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
        if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(is_allowed) {
            Ok(Self(name))
        } else {
            Err(format!("a name is 1 to {MAX_NAME_BYTES} letters, digits, `-`, `_` or `.`"))
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    endpoint: Name,
    units: NonZeroU32,
}

/// Calls are ordered by the opening of the database that served them, and then by arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId(i64, u64);

#[derive(Serialize)]
pub struct Usage {
    remaining_units: i64,
    calls_by_endpoint: BTreeMap<String, i64>,
    /// Newest first.
    recent_calls: Vec<(CallId, Call)>,
}

#[derive(Clone)]
pub struct Meter {
    db: Database,
    quotas: Table<String, Balance>,
    /// By `tenant/endpoint`.
    counts: OrderedTable<String, Counter>,
    calls: OrderedTable<(String, CallId), Register<Call>>,
    /// Ids come from these two, since taking each from a table would make all calls conflict.
    opening: i64,
    arrivals: Arc<AtomicU64>,
}

impl Meter {
    #[cfg(feature = "nats")]
    pub fn declare(replica: anabranch::replica::Builder) -> anabranch::replica::Builder {
        replica
            .table::<String, Counter>("service")
            .table::<String, Balance>("quotas")
            .ordered_table::<String, Counter>("counts")
            .ordered_table::<(String, CallId), Register<Call>>("calls")
    }

    pub fn open(db: Database) -> Result<Self> {
        let service = db.table::<String, Counter>("service")?;
        let opening = db.write(|tx| {
            tx.incr(&service, "openings", 1)?;
            Ok(tx.get(&service, "openings")?.unwrap_or_default())
        })?;
        Ok(Self {
            quotas: db.table("quotas")?,
            counts: db.ordered_table("counts")?,
            calls: db.ordered_table("calls")?,
            opening,
            arrivals: Arc::default(),
            db,
        })
    }

    pub async fn grant(&self, Name(tenant): &Name, units: NonZeroU32) -> Result<()> {
        let units = i64::from(units.get());
        self.db.write_async(|tx| tx.incr(&self.quotas, tenant, units)).await
    }

    /// Takes from the quota, counts the call and records it, or does none of these. One tenant's
    /// calls merge and share syncs; only one that the quota cannot cover is refused.
    pub async fn charge(&self, Name(tenant): &Name, call: Call) -> Result<CallId> {
        let id = CallId(self.opening, self.arrivals.fetch_add(1, Ordering::Relaxed));
        let charged = self.db.write_async(|tx| {
            tx.incr(&self.quotas, tenant, -i64::from(call.units.get()))?;
            tx.incr(&self.counts, &format!("{tenant}/{}", call.endpoint.0), 1)?;
            tx.put(&self.calls, &(tenant.clone(), id), call.clone())
        });
        charged.await?;
        Ok(id)
    }

    /// All from one snapshot, so the figures agree. `None` if the tenant was never granted a quota.
    pub async fn usage(&self, Name(tenant): &Name) -> Result<Option<Usage>> {
        // The tenant's last call may have gone to another instance.
        self.db.catch_up_async().await?;
        let snapshot = self.db.snapshot();
        let Some(remaining_units) = snapshot.get(&self.quotas, tenant)? else { return Ok(None) };
        let prefix = format!("{tenant}/");
        let calls_by_endpoint = snapshot
            .prefix(&self.counts, &prefix)?
            .map(|entry| entry.map(|(key, count)| (key[prefix.len()..].to_owned(), count)))
            .collect::<Result<_>>()?;
        let recent_calls = snapshot
            .tuple_prefix(&self.calls, (tenant.clone(),))?
            .rev()
            .take(RECENT_CALLS)
            .map(|entry| entry.map(|((_, id), call)| (id, call)))
            .collect::<Result<_>>()?;
        Ok(Some(Usage { remaining_units, calls_by_endpoint, recent_calls }))
    }

    pub fn stats(&self) -> Stats {
        self.db.stats()
    }
}
