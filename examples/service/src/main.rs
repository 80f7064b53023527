//! An HTTP service, on loopback only, that meters its tenants' use of an API.
//!
//! ```text
//! cargo run -p service -- --dir metering --port 3000
//!
//! curl localhost:3000/tenants/acme/quota --json '{"units": 100}'
//! curl localhost:3000/tenants/acme/calls --json '{"endpoint": "search", "units": 3}'
//! curl localhost:3000/tenants/acme/usage
//! curl localhost:3000/stats
//! ```
//!
//! To run several instances, build with `--features nats`, and give each its own `--dir` and `--port`, and
//! the same `--nats nats://a:4222,nats://b:4222`.
//!
//! Ctrl-C or SIGTERM lets the requests in hand finish, and closes the database.

mod meter;
mod routes;

use std::error::Error;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anabranch::Database;
use clap::Parser;
use tokio::net::TcpListener;
use tokio::signal;
use tokio::sync::oneshot;

use meter::Meter;

/// How long a client that is slow to finish its request may delay a shutdown.
const GRACE: Duration = Duration::from_secs(5);

/// Meters tenants' use of an API, over HTTP on loopback.
#[derive(Parser)]
struct Options {
    /// The database's directory, which is created if need be.
    #[arg(long)]
    dir: PathBuf,
    /// The port to listen on; 0 takes any that is free.
    #[arg(long, default_value_t = 3000)]
    port: u16,
    /// Join the other instances on these NATS servers.
    #[cfg(feature = "nats")]
    #[arg(long, value_name = "URLS")]
    nats: Option<String>,
}

impl Options {
    fn open(&self) -> anabranch::Result<Database> {
        #[cfg(feature = "nats")]
        if let Some(servers) = &self.nats {
            use anabranch::replica::{Nats, Replica};
            return Meter::declare(Replica::builder(Nats::new(servers, "metering")))
                .directory(&self.dir)
                .join();
        }
        Database::open(&self.dir)
    }
}

fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Opening and closing block, so they happen outside the runtime.
fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let db = options.open()?;
    let meter = Meter::open(db.clone())?;
    tokio::runtime::Runtime::new()?.block_on(serve(meter, options.port))?;
    db.close()?;
    println!("closed");
    Ok(())
}

async fn serve(meter: Meter, port: u16) -> io::Result<()> {
    let stop = stop_signal()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(|cause| {
        io::Error::new(cause.kind(), format!("cannot listen on port {port}: {cause}"))
    })?;
    println!("listening on {}", listener.local_addr()?);

    let (start_draining, draining) = oneshot::channel::<()>();
    let server = axum::serve(listener, routes::router(meter))
        .with_graceful_shutdown(async { _ = draining.await });
    let out_of_grace = async {
        stop.await;
        drop(start_draining);
        tokio::time::sleep(GRACE).await;
    };
    tokio::select! {
        served = server => served,
        () = out_of_grace => Ok(()),
    }
}

/// It listens from this call on, so a signal that comes before the first poll is not missed.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}
