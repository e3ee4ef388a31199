/* The rational-quadratic spline of spline.py, for one vector of points.
 *
 * Every lane has a spline of its own. Walking over the bins and keeping what each lane needs
 * is cheaper than gathering it.
 */

/* Turn logits into unnormalised weights, in place, and return their sum. */
INLINE vec exponentiate(vec *logits, int bins, int zuko, float limit) {
    vec largest = logits[0], sum = splat(0);
    for (int k = 1; k < bins && !zuko; k++) largest = MAX(largest, logits[k * VECTORS]);
    for (int k = 0; k < bins; k++) {
        const vec logit = logits[k * VECTORS];
        sum += logits[k * VECTORS] =
            zuko ? exp_of(soft_clip(logit, limit / 2)) : exp_of_negative(logit - largest);
    }
    return sum;
}

INLINE vec slope_of(vec raw, int zuko, float constant) {
    return zuko ? exp_of(soft_clip(raw, constant)) : constant + softplus(raw);
}

struct bin {
    vec x, y, width, height, slope0, slope1;
};

/* The bin of each point. `parameters` are 3 bins - 1 rows of the table, and are overwritten. */
INLINE struct bin find_bin(vec point, vec *parameters, int bins, const float *constants,
                           int inverse, int zuko) {
    const float bound = constants[0], limit = constants[3];
    const float least_width = 2 * bound * constants[1], least_height = 2 * bound * constants[2];
    vec *widths = parameters, *heights = widths + bins * VECTORS;
    const vec *slopes = heights + bins * VECTORS;
    const vec x_scale = (2 * bound - least_width * bins) / exponentiate(widths, bins, zuko, limit);
    const vec y_scale = (2 * bound - least_height * bins) / exponentiate(heights, bins, zuko, limit);

    vec x = splat(-bound), y = x;
    vec width = least_width + x_scale * widths[0], height = least_height + y_scale * heights[0];
    struct bin bin = {x, y, width, height, splat(0), slopes[0]};
    mask past = {0}, past_first = {0};
    for (int k = 1; k < bins; k++) {
        x += width, y += height;
        width = least_width + x_scale * widths[k * VECTORS];
        height = least_height + y_scale * heights[k * VECTORS];
        past = point >= (inverse ? y : x);
        past_first |= past;
        bin.x = choose(past, x, bin.x), bin.width = choose(past, width, bin.width);
        bin.y = choose(past, y, bin.y), bin.height = choose(past, height, bin.height);
        bin.slope0 = choose(past, slopes[(k - 1) * VECTORS], bin.slope0);
        if (k < bins - 1) bin.slope1 = choose(past, slopes[k * VECTORS], bin.slope1);
    }
    /* The outer knots have no parameter: their slope is 1, to join the identity. */
    bin.slope0 = choose(past_first, slope_of(bin.slope0, zuko, limit), splat(1));
    bin.slope1 = choose(past, splat(1), slope_of(bin.slope1, zuko, limit));
    return bin;
}

/* Map the point in place, and return the log-slope of the forward map. */
INLINE vec spline(vec *point, vec *parameters, int bins, const float *constants, int inverse,
                  int zuko) {
    const struct bin bin = find_bin(*point, parameters, bins, constants, inverse, zuko);
    const vec secant = bin.height / bin.width, bend = bin.slope0 + bin.slope1 - 2 * secant;
    vec t;
    if (inverse) {
        vec rise = *point - bin.y;
        vec a = rise * bend + bin.height * (secant - bin.slope0);
        vec b = bin.height * bin.slope0 - rise * bend, c = secant * rise;
        vec discriminant = rectified(b * b + 4 * a * c);
        t = 2 * c / (b + SQRT(discriminant));
    } else {
        t = (*point - bin.x) / bin.width;
    }
    t = MIN(splat(1), t); /* the widths add up to the whole interval only to within rounding */
    vec mixed = t * (1 - t), below = secant + bend * mixed, ratio = secant / below;
    vec mapped = inverse ? bin.x + t * bin.width
                         : bin.y + bin.height * (secant * t * t + bin.slope0 * mixed) / below;
    vec slope = bin.slope1 * t * t + 2 * secant * mixed + bin.slope0 * (1 - t) * (1 - t);
    mask inside = magnitude(*point) <= constants[0];
    *point = choose(inside, mapped, *point);
    return log_of(choose(inside, ratio * ratio * slope, splat(1)));
}
