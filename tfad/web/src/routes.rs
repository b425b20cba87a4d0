//! From a request to a call of tfad, and from the reply to a page.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{HeaderValue, ORIGIN};
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use tfad_api::admin::{self, FaultKind};
use tfad_api::client::{Client, Endpoints};
use tfad_api::web::{
    APPROVAL_PATH, AddApp, AddPasskey, Approve, Deny, GetSettings, HEALTH_PATH, HEALTHY,
    INVITATION_PATH, ShowAppKey, ShowApproval, ShowInvitation, Visit,
};
use tfad_config::Site;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::html::respond;
use crate::{log, pages};

const LARGEST_BODY: usize = 32 << 10;
const LONGEST_LINK: usize = 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// Calls to tfad at one time. However many visitors there are, logins wait for no more than these.
const MOST_CALLS: usize = 4;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Routes {
    origin: String,
    tfad: Endpoints,
    calls: Arc<Semaphore>,
}

enum Failure {
    /// The link is unknown, used or expired, and nobody is told which.
    Gone,
    /// The visitor can try again. These are tfad's words for them.
    Mistake(String),
    Unavailable,
    OtherOrigin,
    TooLarge,
    Malformed,
    WrongMethod,
}

type Page = Result<Response<String>, Failure>;

impl Routes {
    pub fn new(site: &Site, tfad: Endpoints) -> Self {
        Self { origin: site.to_string(), tfad, calls: Arc::new(Semaphore::new(MOST_CALLS)) }
    }

    pub async fn respond(&self, request: Request<Incoming>, address: IpAddr) -> Response<String> {
        self.route(request, address).await.unwrap_or_else(Failure::into_page)
    }

    async fn route(&self, request: Request<Incoming>, address: IpAddr) -> Page {
        let (head, body) = request.into_parts();
        let form = match head.method {
            Method::GET | Method::HEAD => None,
            Method::POST if self.is_own_origin(&head.headers) => Some(Form::read(body).await?),
            Method::POST => return Err(Failure::OtherOrigin),
            _ => return Err(Failure::WrongMethod),
        };
        let path = head.uri.path().trim_matches('/');
        let (first, link) = path.split_once('/').unwrap_or((path, ""));
        let visit = Visit { link: link.into(), address };
        let file = |kind, text: &str| Ok(respond(StatusCode::OK, kind, text.into()));
        match (first, link.len(), form) {
            (INVITATION_PATH, 1..=LONGEST_LINK, None) => self.invitation(visit, None).await,
            (INVITATION_PATH, 1..=LONGEST_LINK, Some(form)) => self.add_device(visit, form).await,
            (APPROVAL_PATH, 1..=LONGEST_LINK, None) => self.approval(visit, None).await,
            (APPROVAL_PATH, 1..=LONGEST_LINK, Some(form)) => self.decide(visit, form).await,
            ("", 0, None) => Ok(pages::front()),
            ("page.css", 0, None) => file("text/css", include_str!("../assets/page.css")),
            ("page.js", 0, None) => file("text/javascript", include_str!("../assets/page.js")),
            ("icon.svg", 0, None) => file("image/svg+xml", include_str!("../assets/icon.svg")),
            (HEALTH_PATH, 0, None) => {
                self.call(GetSettings {}).await?;
                file("text/plain", HEALTHY)
            }
            _ => Err(Failure::Gone),
        }
    }

    /// Whether one of our own pages has sent the form. Under our referrer policy a browser gives
    /// the origin as `null`, and says in another header whether it is ours.
    fn is_own_origin(&self, headers: &HeaderMap) -> bool {
        match headers.get(ORIGIN) {
            Some(origin) if origin != "null" => *origin == *self.origin,
            _ => headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin"),
        }
    }

    async fn invitation(&self, visit: Visit, mistake: Option<String>) -> Page {
        Ok(pages::invitation(&self.call(ShowInvitation { visit }).await?, mistake.as_deref()))
    }

    async fn app_key(&self, visit: Visit, state: Option<String>, mistake: Option<String>) -> Page {
        match self.call(ShowAppKey { visit: visit.clone(), state }).await {
            Err(Failure::Mistake(words)) => self.invitation(visit, Some(words)).await,
            key => Ok(pages::app_key(&key?, mistake.as_deref())),
        }
    }

    async fn add_device(&self, visit: Visit, form: Form) -> Page {
        let state = form.field("state");
        match form.field("do").as_str() {
            "passkey" => {
                let credential = form.field("credential");
                match self.call(AddPasskey { visit: visit.clone(), state, credential }).await {
                    Err(Failure::Mistake(words)) => self.invitation(visit, Some(words)).await,
                    added => Ok(pages::passkey_added(&added?)),
                }
            }
            "app" => self.app_key(visit, None, None).await,
            "confirm" => {
                let code = form.field("code").into();
                match self.call(AddApp { visit: visit.clone(), state: state.clone(), code }).await {
                    Err(Failure::Mistake(words)) => {
                        self.app_key(visit, Some(state), Some(words)).await
                    }
                    added => Ok(pages::app_added(&added?)),
                }
            }
            _ => Err(Failure::Malformed),
        }
    }

    async fn approval(&self, visit: Visit, mistake: Option<String>) -> Page {
        Ok(pages::approval(&self.call(ShowApproval { visit }).await?, mistake.as_deref()))
    }

    async fn decide(&self, visit: Visit, form: Form) -> Page {
        match form.field("do").as_str() {
            "approve" => {
                let approve = Approve {
                    visit: visit.clone(),
                    state: form.field("state"),
                    credential: form.field("credential"),
                    number: form.field("number").into(),
                };
                match self.call(approve).await {
                    Err(Failure::Mistake(words)) => self.approval(visit, Some(words)).await,
                    done => done.map(|_| pages::approved()),
                }
            }
            "deny" => self.call(Deny { visit }).await.map(|_| pages::denied()),
            _ => Err(Failure::Malformed),
        }
    }

    async fn call<M>(&self, method: M) -> Result<M::Reply, Failure>
    where
        M: admin::Method<Reply: Send> + Send + 'static,
    {
        let turn = timeout(QUEUE_TIMEOUT, self.calls.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| Failure::Unavailable)?;
        let tfad = self.tfad.clone();
        // The turn lasts as long as the call, even if the visitor hangs up first.
        let reply = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            Client::connect(&tfad, CALL_TIMEOUT)?.web(&method)
        });
        reply.await.map_err(|_| Failure::Unavailable)?.map_err(|error| match error {
            _ if error.is(FaultKind::NotFound) => Failure::Gone,
            _ if error.is(FaultKind::WrongCode) => Failure::Mistake(error.to_string()),
            _ => {
                log(format_args!("{} failed: {error}", M::NAME));
                Failure::Unavailable
            }
        })
    }
}

struct Form(Bytes);

impl Form {
    async fn read(body: Incoming) -> Result<Self, Failure> {
        let body = match timeout(BODY_TIMEOUT, Limited::new(body, LARGEST_BODY).collect()).await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(Failure::TooLarge),
            _ => return Err(Failure::Malformed),
        };
        // D-Bus carries no NUL, and a byte that is not UTF-8 would grow to three.
        let is_text = |(_, value): (_, std::borrow::Cow<'_, str>)| {
            !value.contains(['\0', char::REPLACEMENT_CHARACTER])
        };
        if !form_urlencoded::parse(&body).all(is_text) {
            return Err(Failure::Malformed);
        }
        Ok(Self(body))
    }

    /// A field's value. One that is absent is empty.
    fn field(&self, name: &str) -> String {
        let found = form_urlencoded::parse(&self.0).find(|(key, _)| key == name);
        found.map(|(_, value)| value.into()).unwrap_or_default()
    }
}

impl Failure {
    fn into_page(self) -> Response<String> {
        let refused = |status, cause| pages::refusal(status, "That did not work", cause);
        match self {
            Self::Gone => pages::gone(),
            Self::Unavailable => pages::unavailable(),
            Self::Mistake(words) => refused(StatusCode::BAD_REQUEST, &words),
            Self::OtherOrigin => refused(
                StatusCode::FORBIDDEN,
                "The request did not come from this site. Open your link again, in a current browser.",
            ),
            Self::TooLarge => refused(StatusCode::PAYLOAD_TOO_LARGE, "The request is too large."),
            Self::Malformed => refused(
                StatusCode::BAD_REQUEST,
                "The request is incomplete or damaged. Open your link again.",
            ),
            Self::WrongMethod => {
                let mut page = refused(StatusCode::METHOD_NOT_ALLOWED, "Open your link again.");
                page.headers_mut().insert("allow", HeaderValue::from_static("GET, HEAD, POST"));
                page
            }
        }
    }
}
