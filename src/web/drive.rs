//! A drive's bindings. The build moves their code, and all that only they reach, to a part that loads on first use.

use std::{cell::Cell, rc::Rc};

use futures_util::FutureExt;
use js_sys::{Array, Promise};
use wasm_bindgen::prelude::*;

use super::{
    WebClock,
    cloud::{CloudHandle, cancellable, grant_options, reference},
    content::content,
    field,
    lock::{Password, dress},
    number, object, tell, text, to_js,
};
use crate::{
    Result,
    cloud::{
        Cloud,
        drive::{Condition, Data, Drive, Entry, Path, Pause, PutOptions, Share},
    },
    error::{Quoted, error},
    format::text::{from_hex, to_hex},
    host::Turns,
};

fn entry_to_js(entry: &Entry) -> JsValue {
    object(&[
        ("id", entry.content.file.to_string().into()),
        ("path", entry.path.text().into()),
        ("size", (entry.size as f64).into()),
        ("type", entry.media_type.as_str().into()),
        ("lastModified", (entry.modified as f64).into()),
        ("metadata", entry.metadata.as_str().into()),
        ("version", to_hex(&entry.version).into()),
    ])
    .into()
}

/// An empty version stands for no entry.
fn condition(options: &JsValue, name: &str) -> Result<Condition> {
    let Some(version) = text(options, name) else { return Ok(Condition::Any) };
    if version.is_empty() {
        return Ok(Condition::Absent);
    }
    let version = from_hex(&version).and_then(|bytes| bytes.try_into().ok());
    version.map(Condition::Version).ok_or_else(|| error!(Invalid, "ifVersion must be an entry's version, or null"))
}

fn time(time: Option<u64>) -> JsValue {
    time.map(|time| time as f64).into()
}

/// A [`Drive`].
#[wasm_bindgen]
pub struct DriveHandle(Rc<Opened>);

struct Opened {
    drive: Rc<Drive>,
    cloud: Rc<Cloud>,
    pauses: Cell<Vec<Rc<Pause>>>,
}

#[wasm_bindgen]
impl CloudHandle {
    /// See [`Drive::open`].
    pub fn drive(&self, name: String, cancel: Promise) -> Promise {
        cancellable(cancel, open(self.cloud.clone(), name))
    }
}

async fn open(cloud: Rc<Cloud>, name: String) -> Result<JsValue> {
    let drive = cloud.drive(&name).await?;
    Ok(DriveHandle(Rc::new(Opened { drive, cloud, pauses: Cell::default() })).into())
}

#[wasm_bindgen]
impl DriveHandle {
    /// Calls a method by its name, so that a page with no drive loads one binding and not a dozen.
    pub fn call(&self, method: String, given: JsValue, cancel: Promise) -> Promise {
        let opened = self.0.clone();
        cancellable(cancel, async move {
            opened.call(&method, &given).await.map_err(|error| match text(&given, "path") {
                Some(path) if !path.is_empty() => error.at(Quoted(&path)),
                _ => error,
            })
        })
    }

    /// See [`Drive::sequence`] and [`Drive::paid_until`].
    pub fn latest(&self) -> Vec<f64> {
        vec![self.0.drive.sequence() as f64, self.0.drive.paid_until().unwrap_or(0) as f64]
    }
}

impl Opened {
    async fn call(&self, method: &str, given: &JsValue) -> Result<JsValue> {
        let (drive, path) = (&self.drive, text(given, "path").unwrap_or_default());
        let if_version = condition(given, "ifVersion")?;
        match method {
            "look" => drive.look().boxed_local().await.map(|()| JsValue::UNDEFINED),
            "put" => self.put(&path, given, if_version).boxed_local().await,
            "stat" => Ok(entry_to_js(&drive.stat(&path).boxed_local().await?)),
            "move" => {
                let (to, target) = (text(given, "to").unwrap_or_default(), condition(given, "ifTarget")?);
                Ok(entry_to_js(&drive.rename(&path, &to, if_version, target).await?))
            }
            "remove" => to_js(&drive.remove(&path, if_version).await?),
            "list" => {
                let (entries, next) = drive.list(&path, text(given, "from")).boxed_local().await?;
                Ok(Array::of2(&entries.iter().map(entry_to_js).collect::<Array>(), &next.into()).into())
            }
            "news" => self.news(number(given, "since").unwrap_or(0)).boxed_local().await,
            "share" => self.share(&path, given).boxed_local().await,
            "shares" => {
                let describe = |(path, share): (Path, Share)| {
                    object(&[
                        ("path", path.text().into()),
                        ("link", share.link.into()),
                        ("expires", time(share.expires)),
                    ])
                };
                Ok(drive.shares().boxed_local().await?.into_iter().map(describe).collect::<Array>().into())
            }
            "unshare" => to_js(&drive.unshare(&text(given, "link").unwrap_or_default()).boxed_local().await?),
            "renew" => drive.renew(number(given, "until")).boxed_local().await.map(time),
            "pause" | "resume" => {
                let turn = if method == "pause" { Some(drive.pause().boxed_local().await?) } else { None };
                let mut pauses = self.pauses.take();
                match turn {
                    Some(turn) => pauses.push(turn),
                    None => drop(pauses.pop()),
                }
                self.pauses.set(pauses);
                Ok(JsValue::UNDEFINED)
            }
            _ => Err(error!(Unsupported, "a drive has no such method")),
        }
    }

    async fn put(&self, path: &str, given: &JsValue, condition: Condition) -> Result<JsValue> {
        let data = match field(given, "inputs") {
            Some(inputs) => {
                let inputs = inputs.unchecked_into::<Array>().iter().map(JsCast::unchecked_into).collect();
                Data::New(
                    content(inputs, field(given, "isFolder").is_some_and(|flag| flag.is_truthy())),
                    number(given, "size"),
                )
            }
            None => Data::Stored(reference(given)?),
        };
        let options = PutOptions {
            media_type: text(given, "type"),
            modified: field(given, "lastModified").and_then(|time| time.as_f64()).map(|time| time as i64),
            metadata: text(given, "metadata").unwrap_or_default(),
            condition,
        };
        let listener = field(given, "onProgress").unwrap_or_default().unchecked_into();
        let report = |progress| tell(&listener, &to_js(&progress).unwrap_or_default());
        Ok(entry_to_js(&self.drive.put(path, data, options, &report).await?))
    }

    async fn news(&self, since: u64) -> Result<JsValue> {
        let (news, changes, mut turns) = (self.drive.news(since).await?, Array::new(), Turns::new(&WebClock));
        for (path, entry) in &news.changes {
            turns.give_way().await;
            changes.push(&Array::of2(&path.text().into(), &entry.as_ref().map(entry_to_js).unwrap_or_default()));
        }
        Ok(Array::of3(&(news.sequence as f64).into(), &changes, &news.is_partial.into()).into())
    }

    async fn share(&self, path: &str, given: &JsValue) -> Result<JsValue> {
        let (viewer, password) =
            (text(given, "viewer").unwrap_or_else(|| self.cloud.jet().to_string()), Password::of(given, None).await?);
        let dress = |url| dress(url, password.as_ref()).boxed_local();
        Ok(self.drive.share(path, grant_options(given), &viewer, &dress).await?.into())
    }
}
