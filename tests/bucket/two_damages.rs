//! Any two of an aged store's objects and of its directory's files are damaged. Recovery must not
//! make that worse, nor call it well.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde_json::Value;

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::support::*;

/// The bytes of each file of the directory, by its whole path, and of each object, by its name.
type State = BTreeMap<String, Vec<u8>>;

/// A store with a past.
struct Aged {
    site: Site,
    /// After each of its mounts. The last is the present.
    states: Vec<State>,
    /// What it should show, by path.
    files: BTreeMap<String, Vec<u8>>,
}

fn state_of(site: &Site) -> State {
    let objects = site.objects("").into_keys();
    let files = walkdir::WalkDir::new(&site.store).into_iter().flatten();
    let files = files.filter(|file| file.file_type().is_file());
    (objects.map(|name| (name.clone(), server().get(&name))))
        .chain(files.map(|file| {
            (
                file.path().display().to_string(),
                fs::read(file.path()).unwrap(),
            )
        }))
        .collect()
}

fn set(name: &str, bytes: Option<&[u8]>) {
    match (name.starts_with('/'), bytes) {
        (true, Some(bytes)) => fs::write(name, bytes).unwrap(),
        (true, None) => fs::remove_file(name).unwrap(),
        (false, Some(bytes)) => server().put(name, bytes.to_vec()),
        (false, None) => server().delete(name),
    }
}

impl Aged {
    fn new() -> Aged {
        let (site, mut states, mut files) = (Site::new(), Vec::new(), BTreeMap::new());
        for round in 0..3 {
            site.mount(&["--grace", "0"]);
            let versions = [
                noise(round, 90_000),
                prose(round, 90_000),
                edited(&noise(9, 90_000), round, 9000),
            ];
            for (number, bytes) in versions.into_iter().enumerate() {
                let name = format!("{round}-{number}");
                fs::write(site.path(&name), &bytes).unwrap();
                files.insert(name, bytes);
            }
            if round == 1 {
                fs::remove_file(site.path("0-0")).unwrap();
                files.remove("0-0");
                site.ok(&["snapshot", "create", "mnt", "s"]);
                let kept = files.clone().into_iter();
                files.extend(kept.map(|(name, bytes)| (format!(".snapshots/s/{name}"), bytes)));
                site.ok(&["optimize", "mnt"]);
            }
            site.unmount();
            states.push(state_of(&site));
        }
        Aged {
            site,
            states,
            files,
        }
    }

    fn go_back_to_the_present(&self) {
        let (found, present) = (state_of(&self.site), self.states.last().unwrap());
        for name in BTreeSet::from_iter(found.keys().chain(present.keys())) {
            if found.get(name) != present.get(name) {
                set(name, present.get(name).map(Vec::as_slice));
            }
        }
    }

    /// The name of an object that is to be unreadable goes to `archived`.
    fn damage_one(&self, kind: &str, rng: &mut Rng, archived: &mut Vec<String>) -> String {
        let present = self.states.last().unwrap().iter();
        // The directory may itself lie under `/root`.
        let top = self.site.store.to_str().unwrap();
        let of_kind = present.filter(|(name, bytes)| {
            name.trim_start_matches(top).contains(kind) && !bytes.is_empty()
        });
        let (name, bytes) = rng.choice(of_kind.collect::<Vec<_>>()).unwrap();
        let older = self.states.iter().find_map(|state| state.get(name));
        let ways = ["deleted", "cut short", "zeroed", "older", "unreadable"];
        let how = ways[rng.usize(..ways.len() - usize::from(name.starts_with('/')))];
        let last_part = Path::new(name).file_name().unwrap().display();
        match how {
            "unreadable" => archived.push(format!("/{last_part}")),
            "deleted" => set(name, None),
            "cut short" => set(name, Some(&bytes[..rng.usize(..bytes.len())])),
            "zeroed" => set(name, Some(&vec![0; bytes.len()])),
            _ => set(name, older.map(Vec::as_slice)),
        }
        format!("{last_part} {how}")
    }

    /// Mounts and repairs while the server refuses to read some objects. That may fail, but it passes,
    /// and so must cost nothing.
    fn try_without(&self, archived: Vec<String>) -> Result<()> {
        self.site.proxy.set(move |request| {
            match request.method == "GET" && archived.iter().any(|it| request.target.ends_with(it))
            {
                true => Fault::Answer(403, "InvalidObjectState"),
                false => Fault::None,
            }
        });
        let read = self.unreadable(&self.site, &[]);
        let _ = self.repair();
        self.site.proxy.heal();
        read.map(drop)
    }

    /// `None` if the store does not mount.
    fn unreadable(&self, site: &Site, flags: &[&str]) -> Result<Option<BTreeSet<String>>> {
        if !site
            .run(&[&["mount", "store", "mnt", "--remote", &site.remote], flags].concat())
            .status
            .success()
        {
            return Ok(None);
        }
        let reads = self
            .files
            .iter()
            .map(|(path, right)| (path, right, fs::read(site.path(path))));
        let reads: Vec<_> = reads.collect();
        site.run(&["unmount", "mnt"]);
        let mut unreadable = BTreeSet::new();
        for (path, right, found) in reads {
            match found {
                Ok(found) => ensure!(found == *right, "{path} has wrong bytes"),
                Err(_) => drop(unreadable.insert(path.clone())),
            }
        }
        Ok(Some(unreadable))
    }

    fn repair(&self) -> Result<Value> {
        let output = self
            .site
            .run(&["fsck", "--repair", "--data", "--json", "store"]);
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.code() < Some(8),
            "the repair failed: {errors}"
        );
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    fn recover(&self, has_all_packs: bool, mounts_first: bool) -> Result<()> {
        let at_first = if mounts_first {
            self.unreadable(&self.site, &[])?
        } else {
            None
        };
        // A directory that has lost its bucket's address asks for one mount with it.
        if self
            .repair()
            .is_err_and(|error| error.to_string().contains("mount it once with --remote"))
        {
            self.unreadable(&self.site, &[])?;
            self.repair()?;
        }
        let second = self.repair()?;
        ensure!(second["mended_count"] == 0, "a second repair: {second}");
        let status = self.site.run(&["health", "store"]).status.code();
        let Some(unreadable) = self.unreadable(&self.site, &[])? else {
            anyhow::bail!("it does not mount after {second}");
        };
        let elsewhere = self.unreadable(&self.site.elsewhere(), &["--read-only"])?;
        ensure!(
            elsewhere.as_ref() == Some(&unreadable),
            "another machine lacks {elsewhere:?}"
        );
        let is_no_worse = at_first.is_none_or(|at_first| unreadable.is_subset(&at_first));
        ensure!(
            is_no_worse && (unreadable.is_empty() || !has_all_packs),
            "{unreadable:?} are lost"
        );
        let named: BTreeSet<String> = serde_json::from_value(second["damaged_files"].clone())?;
        // A snapshot with a damaged page is named as a whole.
        let as_named = |path: &String| {
            let whole = named.iter().find(|top| Path::new(path).starts_with(top));
            whole.unwrap_or(path).clone()
        };
        let unreadable: BTreeSet<_> = unreadable.iter().map(as_named).collect();
        ensure!(
            named == unreadable,
            "{unreadable:?} are unreadable; {second}"
        );
        ensure!(
            named.is_empty() || status == Some(4),
            "health exits {status:?}"
        );
        Ok(())
    }
}

#[test]
fn recovery_from_damage_to_any_two_objects_or_files_makes_nothing_worse() {
    let (first, count) = (
        number_from("DEDUPFS_SEED", 0),
        number_from("DEDUPFS_DAMAGES", 12),
    );
    let aged = Aged::new();
    let mut failures = Vec::new();
    for seed in first..first + count {
        let rng = &mut Rng::with_seed(seed);
        let mut kinds = [
            ".pack",
            ".rows",
            "/root",
            "/meta.redb",
            "/log.",
            "/cache/",
            "/dedupfs.json",
            "/bucket.json",
        ];
        rng.shuffle(&mut kinds);
        let mut archived = Vec::new();
        let damages = [kinds[0], kinds[1]].map(|kind| aged.damage_one(kind, rng, &mut archived));
        println!("seed {seed}: {damages:?}");
        let has_all_packs = !damages
            .iter()
            .any(|it| it.contains(".pack") && !it.ends_with("unreadable"));
        let tried = if archived.is_empty() {
            Ok(())
        } else {
            aged.try_without(archived)
        };
        if let Err(error) = tried.and_then(|()| aged.recover(has_all_packs, rng.bool())) {
            failures.push(format!("seed {seed}: {damages:?}: {error:#}"));
        }
        aged.go_back_to_the_present();
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
