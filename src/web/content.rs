//! What is to be stored, as `pkg/src/content.ts` hands it over.

use std::{ops::Range, rc::Rc};

use async_trait::async_trait;
use js_sys::{Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use super::describe;
use crate::{
    Result,
    cloud::{Content, FolderEntry, Rereadable, Source, Stream},
    error::error,
    host::Plaintext,
};

#[wasm_bindgen]
extern "C" {
    /// One track: `read(start, end)` if it has a size, else `next()`.
    pub type TrackInput;
    #[wasm_bindgen(method, getter)]
    fn name(this: &TrackInput) -> String;
    #[wasm_bindgen(method, getter, js_name = type)]
    fn media_type(this: &TrackInput) -> String;
    #[wasm_bindgen(method, getter, js_name = size)]
    fn known_size(this: &TrackInput) -> Option<f64>;
    #[wasm_bindgen(method, js_name = read)]
    fn read_range(this: &TrackInput, start: f64, end: f64) -> Promise;
    #[wasm_bindgen(method, js_name = next)]
    fn read_next(this: &TrackInput) -> Promise;
}

async fn bytes(read: Promise) -> Result<Option<Plaintext>> {
    let read =
        JsFuture::from(read).await.map_err(|thrown| error!(Invalid, "cannot read the data: {}", describe(&thrown)))?;
    Ok((!read.is_undefined()).then(|| Plaintext(read.unchecked_into::<Uint8Array>())))
}

#[async_trait(?Send)]
impl Rereadable for TrackInput {
    fn size(&self) -> u64 {
        self.known_size().unwrap_or(0.0) as u64
    }

    async fn read(&self, range: Range<u64>) -> Result<Plaintext> {
        Ok(bytes(self.read_range(range.start as f64, range.end as f64))
            .await?
            .unwrap_or_else(|| Plaintext::copy_of(&[])))
    }
}

#[async_trait(?Send)]
impl Stream for TrackInput {
    async fn next(&self) -> Result<Option<Plaintext>> {
        bytes(self.read_next()).await
    }
}

fn source(input: TrackInput) -> Source {
    if input.known_size().is_some() { Source::Rereadable(Rc::new(input)) } else { Source::Stream(Rc::new(input)) }
}

/// In a folder, the inputs' names are paths.
pub fn content(inputs: Vec<TrackInput>, is_folder: bool) -> Content {
    let inputs = inputs.into_iter();
    if is_folder {
        Content::Folder(
            inputs
                .map(|input| FolderEntry { path: input.name(), media_type: input.media_type(), source: source(input) })
                .collect(),
        )
    } else {
        Content::Tracks(inputs.map(|input| (input.name(), source(input))).collect())
    }
}
