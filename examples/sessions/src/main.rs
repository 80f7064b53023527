//! A web app, on loopback only, whose logins survive a restart. `store.rs` is the part to paste.
//!
//! ```text
//! cargo run -p sessions -- --dir logins --port 3000
//!
//! curl -b jar -c jar localhost:3000/login -d ada
//! curl -b jar -c jar localhost:3000/
//! curl -b jar -c jar localhost:3000/logout -X POST
//! ```
//!
//! Each change is on disk before its response is sent, so the process may be stopped at any moment.

mod routes;
mod store;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anabranch::Database;
use clap::Parser;
use tokio::net::TcpListener;

use store::AnabranchStore;

/// Keeps login sessions, over HTTP on loopback.
#[derive(Parser)]
struct Options {
    /// The database's directory, which is created if need be.
    #[arg(long)]
    dir: PathBuf,
    /// The port to listen on; 0 takes any that is free.
    #[arg(long, default_value_t = 3000)]
    port: u16,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let options = Options::parse();
    // Opening blocks, but no task is running yet.
    let store = AnabranchStore::open(&Database::open(options.dir)?)?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, options.port)).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, routes::router(store)).await?)
}
