//! The tasks that a server sends in its reply to a client's message.

use std::sync::LazyLock;

use futures_util::stream;
use keyfold_api::TASKS_TYPE;
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let reply = r#"{"task":"round_over","round":1,"void":null}
{"task":"train","round":2,"descriptor":"e30=","weight":1,"wrapped_key":"AA=="}
a model"#;
    vec![reply.into()]
}

/// The result must not depend on how the network cuts the reply.
pub(crate) fn run(input: &[u8]) -> bool {
    let [whole, cut] = [usize::MAX, 7].map(|length| {
        let chunks =
            Vec::from_iter(input.chunks(length).map(|it| std::io::Result::Ok(it.to_vec())));
        let reply = http::Response::builder().header("content-type", TASKS_TYPE);
        let reply = reply.body(reqwest::Body::wrap_stream(stream::iter(chunks))).unwrap();
        let tasks = RUNTIME.block_on(keyfold_sdk::tasks_in(reply.into()));
        Vec::from_iter(
            tasks.iter().map(|(task, rest)| (serde_json::to_string(task).unwrap(), rest.to_vec())),
        )
    });
    assert_eq!(whole, cut);
    !whole.is_empty()
}
