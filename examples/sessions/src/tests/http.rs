//! Drives the app over HTTP, as a client that goes on sending a cookie after it should have dropped it.

use std::net::{Ipv4Addr, SocketAddr};

use anabranch::Database;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tower_sessions::cookie::time::{Duration, OffsetDateTime};
use ureq::Agent;

use super::Clock;
use crate::routes::{IDLE_LIMIT, router};
use crate::store::AnabranchStore;

struct App {
    runtime: Runtime,
    db: Database,
    address: SocketAddr,
    agent: Agent,
}

impl App {
    fn start(dir: &TempDir, clock: &Clock) -> Self {
        let (runtime, db) = (Runtime::new().unwrap(), clock.builder().open(dir).unwrap());
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let address = listener.local_addr().unwrap();
        let router = router(AnabranchStore::open(&db).unwrap());
        runtime.spawn(axum::serve(listener, router).into_future());
        let agent = Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        Self { runtime, db, address, agent }
    }

    fn stop(self) {
        drop(self.runtime);
        self.db.close().unwrap();
    }

    /// Returns the cookie that the response sets.
    fn post(&self, path: &str, cookie: &str, body: &str) -> String {
        let request = self.agent.post(format!("http://{}{path}", self.address));
        let response = request.header("cookie", cookie).send(body).unwrap();
        assert_eq!(response.status(), 204);
        response.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().to_owned()
    }

    fn log_in(&self, user: &str) -> String {
        self.post("/login", "", user)
    }

    fn visit(&self, cookie: &str) -> Result<String, u16> {
        let request = self.agent.get(format!("http://{}/", self.address));
        let mut response = request.header("cookie", cookie).call().unwrap();
        match response.status().as_u16() {
            200 => Ok(response.body_mut().read_to_string().unwrap()),
            status => Err(status),
        }
    }
}

#[test]
fn a_session_survives_a_restart_and_so_does_a_logout() {
    let (dir, clock) = (TempDir::new().unwrap(), Clock::new());
    let app = App::start(&dir, &clock);
    assert_eq!(app.visit(""), Err(401));
    let (ada, bob) = (app.log_in("ada"), app.log_in("bob"));
    assert_eq!(app.visit(&ada).unwrap(), "ada, visit 1\n");
    assert_eq!(app.visit(&bob).unwrap(), "bob, visit 1\n");
    app.post("/logout", &bob, "");
    assert_eq!(app.visit(&bob), Err(401));
    app.stop();

    let app = App::start(&dir, &clock);
    assert_eq!(app.visit(&ada).unwrap(), "ada, visit 2\n");
    assert_eq!(app.visit(&bob), Err(401));
}

#[test]
fn an_idle_session_expires_by_a_deadline_from_before_the_restart_and_is_removed() {
    let (dir, clock) = (TempDir::new().unwrap(), Clock::new());
    let before_login = OffsetDateTime::now_utc();
    let app = App::start(&dir, &clock);
    let (visitor, idler) = (app.log_in("ada"), app.log_in("bob"));
    app.stop();

    let app = App::start(&dir, &clock);
    clock.set(before_login + IDLE_LIMIT - Duration::SECOND);
    assert_eq!(app.visit(&visitor).unwrap(), "ada, visit 1\n");
    clock.set(OffsetDateTime::now_utc() + IDLE_LIMIT);
    assert_eq!([app.visit(&visitor), app.visit(&idler)], [Err(401), Err(401)]);
    app.db.collect_garbage();
    app.db.close().unwrap();
    assert_eq!(app.db.stats().keys, 0);
}

#[test]
fn logging_in_again_ends_the_old_session_and_starts_afresh() {
    let (dir, clock) = (TempDir::new().unwrap(), Clock::new());
    let app = App::start(&dir, &clock);
    let old = app.log_in("ada");
    app.visit(&old).unwrap();
    let new = app.post("/login", &old, "bob");
    assert_eq!(app.visit(&old), Err(401));
    assert_eq!(app.visit(&new).unwrap(), "bob, visit 1\n");
}
