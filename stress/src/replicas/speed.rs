//! Three replicas on three synced servers, beside one synced Redis, taking turns.

use std::hint::black_box;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anabranch::replica::{Nats, Replica};
use anabranch::types::{Balance, Counter};
use anabranch::{Database, Table};
use async_nats::jetstream::stream;
use clap::{Args, value_parser};
use hdrhistogram::Histogram;
use tempfile::TempDir;

use super::admin::Admin;
use super::servers::{Process, Servers, await_port, free_ports};
use crate::failure::{Failure, Result, require};
use crate::output::print_line;

const STREAM: &str = "speed";
const IN_FLIGHT: usize = 1000;
const ITEMS: u64 = 8;
const STOCK: i64 = 1 << 40;
/// Four times what falls between two snapshots.
const MAX_LOG_BYTES: u64 = 256 << 20;
const SALE: &str = "if tonumber(redis.call('GET', KEYS[1])) < 1 then return redis.error_reply('sold out') end \
                    redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])";

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many sales to go on to afterwards, watching the log's size
    #[arg(long, default_value_t = 10_000_000)]
    commits: u64,
}

#[derive(Clone)]
struct Till {
    db: Database,
    stock: Table<u64, Balance>,
    sold: Table<u64, Counter>,
}

impl Till {
    fn join(urls: &str) -> Result<Self> {
        let builder = Replica::builder(Nats::new(urls, STREAM));
        let db = builder.table::<u64, Balance>("stock").table::<u64, Counter>("sold").join()?;
        Ok(Self { stock: db.table("stock")?, sold: db.table("sold")?, db })
    }

    fn sale(&self, tx: &mut anabranch::Transaction, item: u64) -> anabranch::Result<()> {
        tx.incr(&self.stock, &item, -1)?;
        tx.incr(&self.sold, &item, 1)
    }
}

/// A rate, and microseconds at p50, p99 and p99.9.
#[derive(Clone, Copy)]
struct Figure {
    per_second: f64,
    micros: [f64; 3],
}

fn figure(nanos: &Histogram<u64>, elapsed: Duration) -> Figure {
    let micros = [0.5, 0.99, 0.999].map(|quantile| nanos.value_at_quantile(quantile) as f64 / 1e3);
    Figure { per_second: nanos.len() as f64 / elapsed.as_secs_f64(), micros }
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(1 << 40, 2).expect("the bounds are valid")
}

/// One at a time, for a second.
fn in_turn(mut step: impl FnMut() -> Result<()>) -> Result<Figure> {
    let (began, mut nanos) = (Instant::now(), histogram());
    let mut last = began;
    while last - began < Duration::from_secs(1) {
        step()?;
        let before = std::mem::replace(&mut last, Instant::now());
        nanos.saturating_record((last - before).as_nanos() as u64);
    }
    Ok(figure(&nanos, last - began))
}

/// Keeps `IN_FLIGHT` sales going, spread over the tills, until `is_done`, which is asked ten times a second.
fn sell(
    tills: &[Till],
    sales: &Arc<AtomicU64>,
    mut is_done: impl FnMut() -> bool,
) -> Result<Figure> {
    let runtime = tokio::runtime::Builder::new_multi_thread().build()?;
    let (began, is_stopping) = (Instant::now(), Arc::new(AtomicBool::new(false)));
    let client = |number: usize| {
        let (till, is_stopping, sales) =
            (tills[number % tills.len()].clone(), Arc::clone(&is_stopping), Arc::clone(sales));
        runtime.spawn(async move {
            let mut nanos = Vec::new();
            while !is_stopping.load(Ordering::Relaxed) {
                let sent = Instant::now();
                till.db.write_async(|tx| till.sale(tx, number as u64 % ITEMS)).await?;
                nanos.push(sent.elapsed().as_nanos() as u64);
                sales.fetch_add(1, Ordering::Relaxed);
            }
            Ok::<_, anabranch::Error>(nanos)
        })
    };
    let clients: Vec<_> = (0..IN_FLIGHT).map(client).collect();
    while !is_done() && !clients.iter().any(|client| client.is_finished()) {
        thread::sleep(Duration::from_millis(100));
    }
    is_stopping.store(true, Ordering::Relaxed);
    let ended: Vec<_> = clients.into_iter().map(|client| runtime.block_on(client)).collect();
    let (elapsed, mut nanos) = (began.elapsed(), histogram());
    for client in ended {
        client.map_err(|_| Failure::Panic)??.into_iter().for_each(|it| nanos.saturating_record(it));
    }
    Ok(figure(&nanos, elapsed))
}

struct Redis {
    _process: Process,
    port: String,
    _dir: TempDir,
}

impl Redis {
    fn start() -> Result<Self> {
        let (port, dir) = (free_ports(1)?[0], tempfile::tempdir()?);
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--save",
            "",
            "--appendonly",
            "yes",
        ]);
        command.args(["--appendfsync", "always"]).current_dir(&dir).stdout(Stdio::null());
        let mut process = Process(command.spawn().map_err(Failure::file("redis-server".as_ref()))?);
        await_port(&mut process, port)?;
        Ok(Self { _process: process, port: port.to_string(), _dir: dir })
    }

    fn call(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let output = Command::new(program)
            .args(["-p", &self.port])
            .args(arguments)
            .output()
            .map_err(Failure::file(program.as_ref()))?;
        if !output.status.success() {
            return Err(Failure::Run {
                status: output.status,
                said: String::from_utf8_lossy(&output.stderr).into(),
            });
        }
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    /// Its tool gives no p99.9, so the last figure is the maximum.
    fn measure(&self, clients: usize, requests: u32, command: &[&str]) -> Result<Figure> {
        let (clients, requests) = (clients.to_string(), requests.to_string());
        let csv = self.call(
            "redis-benchmark",
            &[&["--csv", "-c", &clients, "-n", &requests], command].concat(),
        )?;
        let fields = csv.lines().last().unwrap_or_default().split(',').skip(1);
        let numbers: Vec<f64> = fields
            .map(|it| serde_json::from_str(it.trim_matches('"')))
            .collect::<Result<_, _>>()?;
        let [per_second, _mean, _least, median, _p95, p99, most] = numbers[..] else {
            return Err(std::io::Error::other(format!("redis-benchmark printed {csv}")).into());
        };
        Ok(Figure { per_second, micros: [median, p99, most].map(|millis| millis * 1e3) })
    }
}

pub fn main(options: &Options) -> Result<()> {
    let (servers, redis) = (Servers::start(3, "")?, Redis::start()?);
    let tills = (0..3).map(|_| Till::join(&servers.urls())).collect::<Result<Vec<_>>>()?;
    let (first, admin, sales) =
        (&tills[0], Admin::connect(&servers.urls())?, Arc::new(AtomicU64::new(0)));
    first.db.write(|tx| (0..ITEMS).try_for_each(|item| tx.put(&first.stock, &item, STOCK)))?;
    let bare =
        stream::Config { name: "bare".to_owned(), num_replicas: 3, ..stream::Config::default() };
    admin.run(admin.context.create_stream(bare))?;
    redis.call("redis-cli", &["SET", "stock", &STOCK.to_string()])?;
    let script = redis.call("redis-cli", &["SCRIPT", "LOAD", SALE])?;

    let mut rounds = Vec::new();
    for round in 0..options.rounds as usize {
        let (till, end) = (&tills[round % tills.len()], Instant::now() + Duration::from_secs(5));
        rounds.push([
            sell(&tills, &sales, || Instant::now() >= end)?,
            redis.measure(IN_FLIGHT, 100_000, &["EVALSHA", &script, "2", "stock", "sold"])?,
            in_turn(|| {
                Ok(till
                    .db
                    .write(|tx| till.sale(tx, 0))
                    .inspect(|()| _ = sales.fetch_add(1, Ordering::Relaxed))?)
            })?,
            in_turn(|| {
                admin
                    .run(async { admin.context.publish("bare", vec![0; 80].into()).await?.await })
                    .map(drop)
            })?,
            in_turn(|| {
                Ok(till
                    .db
                    .snapshot()
                    .get(&till.stock, &black_box(0))
                    .map(|it| _ = black_box(it))?)
            })?,
            redis.measure(1, 20_000, &["GET", "stock"])?,
        ]);
    }
    print_figures(&rounds)?;
    watch_the_log(&tills, &sales, options.commits)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn print_figures(rounds: &[[Figure; 6]]) -> Result<()> {
    let names = [
        "sales, 1,000 in flight",
        "Redis, Lua, 1,000 clients",
        "a lone sale",
        "a bare publish",
        "a read",
        "Redis GET",
    ];
    print_line("median of the rounds          a second   p50 / p99 / p99.9 (Redis: most), µs")?;
    for (place, name) in names.iter().enumerate() {
        let of = |figure: &dyn Fn(Figure) -> f64| {
            median(rounds.iter().map(|round| figure(round[place])).collect())
        };
        let [p50, p99, p999] = [0, 1, 2].map(|quantile| of(&|it| it.micros[quantile]));
        print_line(format_args!(
            "{name:<27}{:>11.0}   {p50:.2} / {p99:.2} / {p999:.2}",
            of(&|it| it.per_second)
        ))?;
    }
    let ratio = |top: usize, bottom: usize| {
        median(rounds.iter().map(|it| it[top].per_second / it[bottom].per_second).collect())
    };
    print_line(format_args!(
        "sales ÷ Redis: {:.2} (target: at least 3)\n\
         a lone sale ÷ a bare publish, in time: {:.2} (at most 1.5)\n\
         a read ÷ Redis GET, in speed: {:.0} (at least 100)",
        ratio(0, 1),
        ratio(3, 2),
        ratio(4, 5),
    ))
}

fn watch_the_log(tills: &[Till], sales: &Arc<AtomicU64>, commits: u64) -> Result<()> {
    let (before, mut most_bytes) = (sales.load(Ordering::Relaxed), 0);
    let sustained = sell(tills, sales, || {
        most_bytes = most_bytes.max(tills[0].db.stats().replica.map_or(0, |stats| stats.log_bytes));
        sales.load(Ordering::Relaxed) - before >= commits
    })?;
    let expected = sales.load(Ordering::Relaxed).cast_signed();
    for till in tills {
        till.db.catch_up()?;
        let sold = till
            .db
            .snapshot()
            .iter(&till.sold)?
            .map(|entry| entry.map(|it| it.1))
            .sum::<anabranch::Result<i64>>()?;
        require!(sold == expected, MatchesAcknowledged, "{sold} were sold, of {expected}");
    }
    require!(most_bytes <= MAX_LOG_BYTES, LogBounded, "it reached {most_bytes} bytes");
    print_line(format_args!(
        "{commits} more sales at {:.0} a second, p99.9 {:.0} µs: {} snapshots, and the log held at most {} MiB",
        sustained.per_second,
        sustained.micros[2],
        tills.iter().map(|till| till.db.stats().checkpoints).sum::<u64>(),
        most_bytes >> 20,
    ))
}
