//! Three replicas race to sell the last 100 kettles, and exactly 100 are sold.
//!
//! ```text
//! cargo run --example replicas --features replica
//! cargo run --example replicas --features nats -- nats://localhost:4222
//! ```

use std::error::Error as StdError;
use std::process::ExitCode;
use std::thread;

use anabranch::replica::{Log, MemoryLog, Replica};
use anabranch::types::{Balance, Counter};
use anabranch::{Database, Error, Result};

const UNITS: i64 = 100;
const SHOPS: [&str; 3] = ["east", "north", "west"];

fn join(log: impl Log) -> Result<Database> {
    Replica::builder(log).table::<String, Balance>("stock").table::<String, Counter>("sold").join()
}

/// The same code would run on a plain database.
fn sell_out(db: &Database, shop: &str) -> Result<()> {
    let stock = db.table::<String, Balance>("stock")?;
    let sold = db.table::<String, Counter>("sold")?;
    loop {
        match db.write(|tx| tx.incr(&stock, "kettle", -1).and_then(|()| tx.incr(&sold, shop, 1))) {
            Ok(()) => {}
            Err(Error::Insufficient { .. }) => return Ok(()),
            Err(error) => return Err(error),
        }
    }
}

/// Gives how many were sold.
fn run(log: impl Log + Clone) -> Result<i64> {
    let replicas = SHOPS.iter().map(|_| join(log.clone())).collect::<Result<Vec<_>>>()?;
    let db = &replicas[0];
    let (stock, sold) =
        (db.table::<String, Balance>("stock")?, db.table::<String, Counter>("sold")?);
    db.write(|tx| tx.clear(&sold).and_then(|_| tx.put(&stock, "kettle", UNITS)))?;

    thread::scope(|scope| {
        let sellers: Vec<_> = replicas
            .iter()
            .zip(SHOPS)
            .map(|(db, shop)| scope.spawn(move || sell_out(db, shop)))
            .collect();
        sellers.into_iter().try_for_each(|seller| seller.join().expect("a seller panicked"))
    })?;

    db.catch_up()?;
    let (snapshot, mut total) = (db.snapshot(), 0);
    for shop in SHOPS {
        let count = snapshot.get(&sold, shop)?.unwrap_or(0);
        println!("{shop} sold {count}");
        total += count;
    }
    println!("{total} sold in all, and {} left", snapshot.get(&stock, "kettle")?.unwrap_or(0));
    Ok(total)
}

fn run_on(servers: Option<String>) -> Result<i64, Box<dyn StdError>> {
    match servers {
        None => Ok(run(MemoryLog::new())?),
        #[cfg(feature = "nats")]
        Some(servers) => Ok(run(anabranch::replica::Nats::new(servers, "kettles"))?),
        #[cfg(not(feature = "nats"))]
        Some(_) => Err("to use NATS, build with `--features nats`".into()),
    }
}

fn main() -> ExitCode {
    match run_on(std::env::args().nth(1)) {
        Ok(UNITS) => return ExitCode::SUCCESS,
        Ok(total) => eprintln!("error: {total} were sold, of {UNITS}"),
        Err(error) => eprintln!("error: {error}"),
    }
    ExitCode::FAILURE
}

#[test]
fn exactly_the_stock_is_sold_each_time() {
    let log = MemoryLog::new();
    assert_eq!([(); 2].map(|()| run(log.clone()).unwrap()), [UNITS; 2]);
}
