//! Logging in, a page that counts visits, and logging out.

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tower_sessions::cookie::time::Duration;
use tower_sessions::{Expiry, Session, SessionManagerLayer, session};

use crate::store::AnabranchStore;

pub const IDLE_LIMIT: Duration = Duration::minutes(30);

pub fn router(store: AnabranchStore) -> Router {
    let sessions = SessionManagerLayer::new(store)
        .with_expiry(Expiry::OnInactivity(IDLE_LIMIT))
        // Only because this example serves plain HTTP. Behind TLS, leave this line out.
        .with_secure(false);
    Router::new()
        .route("/login", post(log_in))
        .route("/", get(visit))
        .route("/logout", post(log_out))
        .layer(sessions)
}

/// It believes any name. A real service checks a password first.
async fn log_in(session: Session, user: String) -> Result<StatusCode, Failure> {
    // Nothing of an earlier session carries over, least of all an id that someone else may know.
    session.clear().await;
    session.cycle_id().await?;
    session.insert("user", user).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Changing the session also renews it.
async fn visit(session: Session) -> Result<String, Failure> {
    let user: String = session.get("user").await?.ok_or(Failure::LoggedOut)?;
    let visits = session.get::<u64>("visits").await?.unwrap_or(0) + 1;
    session.insert("visits", visits).await?;
    Ok(format!("{user}, visit {visits}\n"))
}

async fn log_out(session: Session) -> Result<StatusCode, Failure> {
    session.flush().await?;
    Ok(StatusCode::NO_CONTENT)
}

enum Failure {
    LoggedOut,
    Session,
}

impl From<session::Error> for Failure {
    /// tower-sessions has logged it, if it came from the store.
    fn from(_: session::Error) -> Self {
        Self::Session
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self {
            Self::LoggedOut => (StatusCode::UNAUTHORIZED, "log in first\n"),
            Self::Session => (StatusCode::INTERNAL_SERVER_ERROR, "the session is unavailable\n"),
        }
        .into_response()
    }
}
