//! What a release promises to all later ones, and the order of the code's layers.

mod support;

mod released {
    mod commands;
    mod install;
    mod layers;
    mod stores;
    mod versions;
}
