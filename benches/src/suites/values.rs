//! What encoding a value, and checking that it reads back, adds to a commit.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::revision::library::types::{Payload, Register};
use super::revision::library::{Database, Durability, Isolation};
use crate::cli::Options;
use crate::harness::{Run, run_together, settle};
use crate::report::{PERCENTILES_HEADING, Report, Table};

const KEYS: u64 = 10_000;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Order {
    id: u64,
    customer: String,
    quantity: u32,
    price: f64,
    note: Option<String>,
    tags: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Addressed {
    order: Order,
    from: IpAddr,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Placed(Order),
}

fn order(id: u64) -> Order {
    let (customer, tags) = ("Ada Lovelace".into(), vec!["gift".into(), "express".into()]);
    Order { id, customer, quantity: 3, price: 19.99, note: None, tags }
}

type Round = Box<dyn FnMut(Duration) -> Result<Run>>;

pub fn run(options: &Options) -> Result<Report> {
    let dir = options.scratch()?;
    let periodic = Durability::Periodic(Duration::from_millis(100));
    let db = Database::builder().durability(periodic).open(dir.path())?;
    let addressed = |id| Addressed { order: order(id), from: [10, 0, 0, id as u8].into() };
    let mut kinds = [
        kind(&db, "A struct of six fields", order)?,
        kind(&db, "With an address, which is stored as text", addressed)?,
        kind(&db, "In a tagged enum, so checked every time", |id| Tagged::Placed(order(id)))?,
    ];
    let rounds = options.each_round(|| {
        kinds.iter_mut().map(|(_, round)| round(options.duration)).collect::<Result<Vec<_>>>()
    })?;

    let mut report = Report::new("values");
    let mut table = Table::new(["Value", "Nanoseconds a commit", PERCENTILES_HEADING]);
    for (place, (name, _)) in kinds.iter().enumerate() {
        let samples = rounds.iter().map(|round| round[place].nanos_a_step()).collect();
        let mean = report.figure(name, "nanoseconds", samples).to_string();
        let latencies = rounds.iter().map(|round| &round[place].latencies).collect();
        table.row(*name, [mean, report.percentiles(name, &latencies)]);
    }
    let method = "One thread builds a value and puts it at one of 10,000 keys, with `Periodic`.";
    report.section("Encoding and checking", method, &table);
    Ok(report)
}

fn kind<T: Payload + PartialEq>(
    db: &Database,
    name: &'static str,
    value: fn(u64) -> T,
) -> Result<(&'static str, Round)> {
    let (db, table) = (db.clone(), db.table::<u64, Register<T>>(name)?);
    let round = move |duration| {
        settle();
        let mut written = [0];
        let run = run_together(&mut written, duration, |last: &mut u64| {
            *last += 1;
            Ok(db.transact(Isolation::Causal, |tx| tx.put(&table, &(*last % KEYS), value(*last)))?)
        })?;
        let [last] = written;
        ensure!(
            db.snapshot().get(&table, &(last % KEYS))? == Some(value(last)),
            "a write was lost"
        );
        Ok(run)
    };
    Ok((name, Box::new(round)))
}
