//! Many threads sell from a few hot stock balances into an on-disk database, while a reader audits
//! snapshots. Then the database is closed and reopened, and the books must still balance.
//!
//! `cargo run --release --example shop`

use std::error::Error as StdError;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anabranch::types::{Balance, Counter, Register};
use anabranch::{Database, Error, Snapshot, Table};
use serde::{Deserialize, Serialize};

type Outcome<T> = Result<T, Box<dyn StdError + Send + Sync>>;

/// Each product with its opening stock. The scarce one sells out at once.
const PRODUCTS: [(&str, i64); 4] =
    [("kettle", 1_000_000), ("teapot", 1_000_000), ("toaster", 20_000), ("samovar", 100)];
const TILLS: u32 = 64;
const OPENING_HOURS: Duration = Duration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    product: String,
    quantity: i64,
}

struct Shop {
    db: Database,
    stock: Table<String, Balance>,
    sold: Table<String, Counter>,
    /// By till and receipt number.
    orders: Table<(u32, u64), Register<Order>>,
}

impl Shop {
    fn open(dir: &std::path::Path) -> Outcome<Self> {
        let db = Database::open(dir)?;
        Ok(Self {
            stock: db.table("stock")?,
            sold: db.table("sold")?,
            orders: db.table("orders")?,
            db,
        })
    }

    /// Sells until closing time, and returns how many orders were acknowledged.
    fn run_till(&self, till: u32, closing_time: Instant) -> Outcome<u64> {
        let mut customers = fastrand::Rng::with_seed(till.into());
        let mut receipts = 0;
        while Instant::now() < closing_time {
            let (product, _) = PRODUCTS[customers.usize(..PRODUCTS.len())];
            let quantity = customers.i64(1..=3);
            let sale = self.db.write(|tx| {
                tx.incr(&self.stock, product, -quantity)?;
                tx.incr(&self.sold, product, quantity)?;
                tx.put(&self.orders, &(till, receipts), Order { product: product.into(), quantity })
            });
            match sale {
                Ok(()) => receipts += 1,
                Err(Error::Insufficient { .. }) => {}
                Err(other) => return Err(other.into()),
            }
        }
        Ok(receipts)
    }

    /// Checks that every unit is either in stock or sold, and returns how many are sold.
    fn audit(&self, snapshot: &Snapshot) -> Outcome<i64> {
        let mut units_sold = 0;
        for (product, delivered) in PRODUCTS {
            let left = snapshot.get(&self.stock, product)?.unwrap_or(0);
            let sold = snapshot.get(&self.sold, product)?.unwrap_or(0);
            if left < 0 || left + sold != delivered {
                return Err(format!("{product}: {left} left and {sold} sold of {delivered}").into());
            }
            units_sold += sold;
        }
        Ok(units_sold)
    }

    /// Runs the tills and the auditor, and returns the numbers of orders and of audits.
    fn trade(&self) -> Outcome<(u64, u64)> {
        let closing_time = Instant::now() + OPENING_HOURS;
        let is_closed = AtomicBool::new(false);
        thread::scope(|scope| {
            let auditor = scope.spawn(|| -> Outcome<u64> {
                let mut audits = 0;
                while !is_closed.load(Ordering::Relaxed) {
                    self.audit(&self.db.snapshot())?;
                    audits += 1;
                    thread::sleep(Duration::from_micros(200));
                }
                Ok(audits)
            });
            let tills: Vec<_> = (0..TILLS)
                .map(|till| scope.spawn(move || self.run_till(till, closing_time)))
                .collect();
            let orders: Outcome<u64> =
                tills.into_iter().map(|till| till.join().map_err(|_| "a till panicked")?).sum();
            is_closed.store(true, Ordering::Relaxed);
            Ok((orders?, auditor.join().map_err(|_| "the auditor panicked")??))
        })
    }
}

fn main() -> Outcome<()> {
    let dir = tempfile::tempdir()?;
    let shop = Shop::open(dir.path())?;
    shop.db.write(|tx| {
        PRODUCTS
            .iter()
            .try_for_each(|&(product, delivered)| tx.put(&shop.stock, product, delivered))
    })?;

    println!("{TILLS} threads sell {} products, syncing every sale to disk...", PRODUCTS.len());
    let started = Instant::now();
    let (orders, audits) = shop.trade()?;
    let per_second = orders as f64 / started.elapsed().as_secs_f64();
    let stats = shop.db.stats();
    shop.db.close()?;
    println!(
        "  orders            {orders} ({per_second:.0} a second, {:.1} to a sync)",
        stats.commits_per_sync
    );
    println!("  conflicts         {}", stats.refusals.conflict);
    println!("  sold-out refusals {}", stats.refusals.insufficient);
    println!("  snapshots audited {audits}");

    let shop = Shop::open(dir.path())?;
    let snapshot = shop.db.snapshot();
    let units_sold = shop.audit(&snapshot)?;
    let (mut orders_found, mut units_ordered) = (0, 0);
    for entry in snapshot.iter(&shop.orders)? {
        orders_found += 1;
        units_ordered += entry?.1.quantity;
    }
    if (orders_found, units_ordered) != (orders, units_sold) {
        let found = format!("{orders_found} orders for {units_ordered} units");
        return Err(format!("reopened with {found}, not {orders} for {units_sold}").into());
    }
    println!("Reopened: the books balance, with {orders_found} orders for {units_sold} units.");
    Ok(())
}
