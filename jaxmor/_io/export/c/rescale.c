/* For the FMU: the next steps are h dt long. After a failure, call it again before any step. */
int ${name}_rescale(${name}_state *s, double h) {
    int status;
    set_weights(s, h);
    status = prepare(s);
    if (status) s->h = 0;
    return status;
}
