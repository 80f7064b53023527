//! The HTTP routes, and the status for each of the database's errors.

use std::num::NonZeroU32;

use anabranch::{Error, Stats};
use axum::body::Bytes;
use axum::extract::rejection::BytesRejection;
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use serde::Deserialize;

use crate::meter::{Call, CallId, Meter, Name, Usage};

const MAX_BODY_BYTES: usize = 4096;

pub fn router(meter: Meter) -> Router {
    Router::new()
        .route("/tenants/{tenant}/quota", post(grant))
        .route("/tenants/{tenant}/calls", post(charge))
        .route("/tenants/{tenant}/usage", get(usage))
        .route("/stats", get(stats))
        .layer(middleware::map_request(read_body))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(meter)
}

/// An answer that comes before the end of the body closes the connection, and the client, unless
/// it is told so, loses its next request.
async fn read_body(
    head: Parts,
    body: Result<Bytes, BytesRejection>,
) -> Result<Request, impl IntoResponse> {
    body.map(|body| Request::from_parts(head, body.into()))
        .map_err(|rejection| ([(header::CONNECTION, "close")], rejection))
}

#[derive(Deserialize)]
struct Grant {
    units: NonZeroU32,
}

async fn grant(
    State(meter): State<Meter>,
    Path(tenant): Path<Name>,
    Json(Grant { units }): Json<Grant>,
) -> Result<StatusCode, Failure> {
    meter.grant(&tenant, units).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn charge(
    State(meter): State<Meter>,
    Path(tenant): Path<Name>,
    Json(call): Json<Call>,
) -> Result<(StatusCode, Json<CallId>), Failure> {
    Ok((StatusCode::CREATED, Json(meter.charge(&tenant, call).await?)))
}

async fn usage(
    State(meter): State<Meter>,
    Path(tenant): Path<Name>,
) -> Result<Json<Usage>, Failure> {
    meter.usage(&tenant).await?.map(Json).ok_or(Failure::UnknownTenant)
}

async fn stats(State(meter): State<Meter>) -> Json<Stats> {
    Json(meter.stats())
}

enum Failure {
    UnknownTenant,
    Database(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Database(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self {
            Self::UnknownTenant => (StatusCode::NOT_FOUND, "no such tenant"),
            Self::Database(Error::Insufficient { .. }) => {
                (StatusCode::TOO_MANY_REQUESTS, "the quota does not cover this call")
            }
            Self::Database(Error::Closed | Error::Halted { .. } | Error::Unavailable { .. }) => {
                (StatusCode::SERVICE_UNAVAILABLE, "nothing was recorded; try again later")
            }
            // This includes an unknown outcome, after which a retry might be charged twice.
            Self::Database(error) => {
                tracing::error!(%error, "a request failed");
                (StatusCode::INTERNAL_SERVER_ERROR, "the request may or may not have been recorded")
            }
        }
        .into_response()
    }
}
