//! The HTTP routes, and the status for each of the database's errors.

use std::num::NonZeroU32;

use anabranch::{Error, Stats};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;

use crate::meter::{Call, CallId, Meter, Name, Usage};

pub fn router(meter: Meter) -> Router {
    Router::new()
        .route("/tenants/{tenant}/quota", post(grant))
        .route("/tenants/{tenant}/calls", post(charge))
        .route("/tenants/{tenant}/usage", get(usage))
        .route("/stats", get(stats))
        .with_state(meter)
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
