//! Drives the service over HTTP, in a process of its own that real signals stop.

use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicI64, Ordering};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use ureq::Agent;

use crate::support::{PATIENCE, eventually};

const CLIENTS: usize = 16;

struct Service {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    address: SocketAddr,
    agent: Agent,
}

impl Service {
    fn start(dir: &Path) -> Self {
        Self::start_with(dir, &[])
    }

    fn start_with(dir: &Path, arguments: &[&str]) -> Self {
        let mut process = Command::new(env!("CARGO_BIN_EXE_service"))
            .args(["--port", "0", "--dir"])
            .arg(dir)
            .args(arguments)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap()).lines();
        let address =
            output.find_map(|line| line.ok()?.split_once("listening on ")?.1.parse().ok());
        let config = Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = config.timeout_global(Some(PATIENCE)).build().into();
        Self { process, output, address: address.expect("the service did not start"), agent }
    }

    /// The status, or `None` if the service did not answer.
    fn post(&self, path: &str, body: Value) -> Option<u16> {
        let request = self.agent.post(format!("http://{}{path}", self.address));
        let mut response = request.content_type("application/json").send(body.to_string()).ok()?;
        // Reading it all lets the connection be used again.
        let _ = response.body_mut().read_to_vec();
        Some(response.status().as_u16())
    }

    fn get(&self, path: &str) -> Result<Value, u16> {
        let mut response = self.agent.get(format!("http://{}{path}", self.address)).call().unwrap();
        match response.status().as_u16() {
            200 => Ok(serde_json::from_reader(response.body_mut().as_reader()).unwrap()),
            status => Err(status),
        }
    }

    fn grant(&self, tenant: &str, units: i64) {
        assert_eq!(
            self.post(&format!("/tenants/{tenant}/quota"), json!({"units": units})),
            Some(204)
        );
    }

    /// Every call costs two units.
    fn call(&self, tenant: &str, endpoint: &str) -> Option<u16> {
        self.post(&format!("/tenants/{tenant}/calls"), json!({"endpoint": endpoint, "units": 2}))
    }

    /// How many calls the tenant has made, after checking that against the rest of its usage.
    fn audit(&self, tenant: &str, granted: i64) -> i64 {
        let usage = self.get(&format!("/tenants/{tenant}/usage")).unwrap();
        let counts = usage["calls_by_endpoint"].as_object().unwrap().values();
        let calls: i64 = counts.map(|count| count.as_i64().unwrap()).sum();
        assert_eq!(usage["remaining_units"], granted - 2 * calls);
        assert_eq!(usage["recent_calls"].as_array().unwrap().len() as i64, calls.min(10));
        calls
    }

    /// All that comes back on one connection, if `rest` is sent a while after `head`.
    fn exchange(&self, head: &str, rest: &str) -> String {
        let mut connection = TcpStream::connect(self.address).unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection.write_all(head.as_bytes()).unwrap();
        thread::sleep(Duration::from_millis(100));
        connection.write_all(rest.as_bytes()).unwrap();
        let mut answers = String::new();
        connection.read_to_string(&mut answers).unwrap();
        answers
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    fn assert_closes(mut self) {
        eventually("the service has ended", || self.process.try_wait().unwrap().is_some());
        assert!(self.process.wait().unwrap().success());
        assert!(self.output.any(|line| line.unwrap() == "closed"));
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn concurrent_clients_get_exactly_their_quota_and_the_totals_survive_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let service = Service::start(dir.path());
    assert!(service.address.ip().is_loopback());
    // One name starts with the other, which a careless prefix scan would mix up.
    service.grant("acme", 401);
    service.grant("acme2", 10_000);
    let served = AtomicI64::new(0);
    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| {
                for endpoint in ["search", "upload"].repeat(10) {
                    match service.call("acme", endpoint) {
                        Some(201) => _ = served.fetch_add(1, Ordering::Relaxed),
                        refused => assert_eq!(refused, Some(429)),
                    }
                    assert_eq!(service.call("acme2", endpoint), Some(201));
                    service.audit("acme", 401);
                }
            });
        }
    });
    assert_eq!((served.into_inner(), service.audit("acme", 401)), (200, 200));
    let refusals = &service.get("/stats").unwrap()["refusals"];
    assert_eq!([&refusals["insufficient"], &refusals["conflict"]], [120, 0]);
    let usage = service.get("/tenants/acme2/usage").unwrap();
    assert_eq!(usage["calls_by_endpoint"], json!({"search": 160, "upload": 160}));
    service.signal("INT");
    service.assert_closes();

    let service = Service::start(dir.path());
    assert_eq!(service.get("/tenants/acme2/usage"), Ok(usage));
    assert_eq!((service.call("acme", "search"), service.audit("acme", 401)), (Some(429), 200));
    assert_eq!(service.call("acme2", "export"), Some(201));
    let newest = &service.get("/tenants/acme2/usage").unwrap()["recent_calls"][0];
    assert_eq!(newest[1], json!({"endpoint": "export", "units": 2}));
}

#[test]
fn a_shutdown_under_load_charges_exactly_the_answered_calls_and_outlasts_a_silent_client() {
    const GRANTED: i64 = 100_000_000;
    let dir = tempfile::tempdir().unwrap();
    let service = Service::start(dir.path());
    let mut silent = TcpStream::connect(service.address).unwrap();
    silent.write_all(b"POST /tenants/acme/calls HTTP/1.1\r\n").unwrap();
    service.grant("acme", GRANTED);
    let served = AtomicI64::new(0);
    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| {
                while let Some(status) = service.call("acme", "search") {
                    assert_eq!(status, 201);
                    served.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        eventually("there is load", || served.load(Ordering::Relaxed) > 200);
        service.signal("TERM");
    });
    service.assert_closes();
    assert_eq!(Service::start(dir.path()).audit("acme", GRANTED), served.into_inner());
}

#[test]
fn a_bad_request_is_refused_and_charges_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let service = Service::start(dir.path());
    service.grant("acme", 10);
    for units in [json!(0), json!(-5), json!(1_u64 << 40), json!("two")] {
        let call = json!({"endpoint": "search", "units": units});
        assert_eq!(service.post("/tenants/acme/calls", call), Some(422));
    }
    for endpoint in ["", "a/b", &"x".repeat(65)] {
        assert_eq!(service.call("acme", endpoint), Some(422));
    }
    assert_eq!(service.call("acme%2Fsearch", "search"), Some(400));
    assert_eq!(service.call("nobody", "search"), Some(429));
    assert_eq!(service.get("/tenants/nobody/usage"), Err(404));
    assert_eq!(service.audit("acme", 10), 0);
}

#[test]
fn a_refusal_keeps_the_connection_even_if_the_body_comes_late() {
    let dir = tempfile::tempdir().unwrap();
    let service = Service::start(dir.path());
    for (path, content_type, status) in [
        ("/tenants/a%2Fb/calls", "application/json", 400),
        ("/nowhere", "application/json", 404),
        ("/stats", "application/json", 405),
        ("/tenants/acme/calls", "text/plain", 415),
    ] {
        let head = format!(
            "POST {path} HTTP/1.1\r\ncontent-type: {content_type}\r\ncontent-length: 2\r\n\r\n"
        );
        let answers = service.exchange(&head, "{}GET /stats HTTP/1.1\r\nconnection: close\r\n\r\n");
        assert!(answers.starts_with(&format!("HTTP/1.1 {status}")), "{answers}");
        assert!(answers.contains("HTTP/1.1 200"), "{answers}");
    }
}

#[test]
fn a_body_past_the_limit_is_refused_with_notice_that_the_connection_closes() {
    let dir = tempfile::tempdir().unwrap();
    let head = "POST /tenants/acme/calls HTTP/1.1\r\ncontent-length: 1000000\r\n\r\n";
    let answer = Service::start(dir.path()).exchange(head, &" ".repeat(4097));
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("connection: close"), "{answer}");
}

#[cfg(feature = "nats")]
#[test]
fn several_instances_share_one_quota() {
    let servers = std::env::var("NATS_URL").expect("run it through `stress servers --`");
    let (dirs, tenant) =
        ([(); 3].map(|()| tempfile::tempdir().unwrap()), format!("tenant-{}", std::process::id()));
    let start = |dir: &tempfile::TempDir| Service::start_with(dir.path(), &["--nats", &servers]);
    let instances = dirs.each_ref().map(start);
    instances[0].grant(&tenant, 200);
    let admitted = crate::support::in_parallel(6, |client| {
        let call = || instances[client as usize % 3].call(&tenant, "search");
        let statuses: Vec<_> = (0..30).map(|_| call().unwrap()).collect();
        assert!(statuses.iter().all(|status| matches!(status, 200..300 | 429)), "{statuses:?}");
        statuses.iter().filter(|status| **status != 429).count()
    });
    assert_eq!(admitted.iter().sum::<usize>(), 100);
    for instance in instances {
        assert_eq!(instance.audit(&tenant, 200), 100);
        instance.signal("TERM");
        instance.assert_closes();
    }
    assert_eq!(start(&dirs[1]).audit(&tenant, 200), 100);
}
