//! What a release promises to all later ones, and the order of the code's layers.

mod support;

mod released {
    mod commands;
    mod install;
    mod layers;
    mod slots;
    mod stores;
    mod versions;
}
