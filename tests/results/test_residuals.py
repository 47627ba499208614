"""`residuals`, checked against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

RNG = np.random.default_rng(0)
T, W = np.arange(40.0), RNG.uniform(0.5, 2, 40)
Y = 20 + 0.3 * T + RNG.normal(0, 1, 40)
FRAME = pl.DataFrame({"x": T, "y": Y})


def external(y, w=1.0, t=T):
    root = np.sqrt(w * np.ones(len(t)))
    model = sm.OLS(y * root, sm.add_constant(t) * root[:, None]).fit()
    return model.get_influence().resid_studentized_external


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize("weighted", [False, True])
def test_interleaved_series_come_back_in_their_order(site, start, weighted):
    ys, w = {"a": Y, "b": Y[::-1] ** 2}, W if weighted else np.ones(40)
    parts = [pl.DataFrame({"k": k, "x": start + T, "y": y, "w": w}) for k, y in ys.items()]
    data = pl.concat(parts).sample(fraction=1, shuffle=True, seed=0).with_row_index("id")
    got = site.client.fit(data, by="k", weight="w" if weighted else None).residuals()
    assert got[:, :5].equals(data) and got.columns[5:] == ["fitted", "residual", "studentized"]
    for key, y in ys.items():
        series_rows, model = got.filter(k=key).sort("x"), sm.WLS(y, sm.add_constant(T), w).fit()
        want = np.column_stack([model.fittedvalues, model.resid, external(y, w)])
        assert series_rows[:, 5:].to_numpy() == pytest.approx(want, rel=1e-9)


def test_text_keeps_its_other_cells_and_a_row_without_an_answer_gets_nulls(site):
    text = "id;k;x;y\n01;a;0;0\n02;a;1;NA\n03;a;;5\n04;b;1;1\n05;a;2;1,0\n"
    got = site.client.fit(site.write("t.csv", text), by="k").residuals()
    assert got.rows() == [
        ("01", "a", 0, 0, 0, 0, None),
        ("02", "a", 1, None, 0.5, None, None),
        ("03", "a", None, 5, None, None, None),
        ("04", "b", 1, 1, None, None, None),
        ("05", "a", 2, 1, 1, 0, None),
    ]


def test_with_sigma_the_scale_is_known(site):
    got = site.client.fit(FRAME.with_columns(s=W), sigma="s").residuals()["studentized"]
    model = sm.OLS(Y / W, sm.add_constant(T) / W[:, None]).fit()
    want = model.resid / np.sqrt(1 - model.get_influence().hat_matrix_diag)
    assert got.to_numpy() == pytest.approx(want)


def test_a_transform_leaves_residuals_in_the_users_units(site):
    got = site.client.fit(FRAME, y_transform="log").residuals()
    fitted = np.exp(sm.OLS(np.log(Y), sm.add_constant(T)).fit().fittedvalues)
    want = np.column_stack([fitted, Y - fitted, external(np.log(Y))])
    assert got[:, 2:].to_numpy() == pytest.approx(want)


def test_rows_out_of_range_have_residuals_but_no_studentized_ones(site):
    days = pl.date_range(pl.date(2024, 1, 1), pl.date(2024, 2, 9), eager=True)
    job = site.client.fit(FRAME.with_columns(x=days), x_range="2024-01-11..")
    got, model = job.residuals(), sm.OLS(Y[10:], sm.add_constant(T[10:])).fit()
    assert got["residual"].to_numpy() == pytest.approx(Y - model.predict(sm.add_constant(T)))
    assert got["studentized"][10:].to_numpy() == pytest.approx(external(Y[10:], t=T[10:]))
    assert got["studentized"].null_count() == job.fit().n_dropped == 10


def test_a_huge_outlier_still_stands_out(site):
    got = site.client.fit(FRAME.with_columns(y=np.where(T == 7, 9.97e36, Y))).residuals()
    assert got["studentized"][7] > 1e7 and got["studentized"].abs().sort()[-2] < 1


def test_a_clipped_point_is_measured_against_the_points_kept(site):
    y = 0.3 * T + np.random.default_rng(2).standard_t(2, (30, 40))
    y[:, -8:] += np.linspace(2, 10, 30)[:, None]  # which drag the first fits from good points
    data = pl.DataFrame({"k": np.arange(30).repeat(40), "x": np.tile(T, 30), "y": y.ravel()})
    job = site.client.fit(data, by="k", robust="clip", tuning=1.7)
    got, fits, near_again = job.residuals(), job.results(), 0
    for key, row in enumerate(y):
        series_rows = got.filter(k=key)
        out, studentized = series_rows["clipped"].to_numpy(), series_rows["studentized"].to_numpy()
        assert out.sum() == fits["n_downweighted"][key]
        assert studentized[~out] == pytest.approx(external(row[~out], t=T[~out]))
        for point in np.flatnonzero(out)[:2]:
            rows = np.append(point, np.flatnonzero(~out))
            assert studentized[point] == pytest.approx(external(row[rows], t=T[rows])[0])
        near_again += (
            series_rows["residual"].filter(out).abs() < 1.7 * fits["residual_sd"][key]
        ).sum()
    assert near_again


def test_a_robust_residual_is_measured_by_the_robust_scale(site):
    want = sm.RLM(Y, sm.add_constant(T)).fit(conv="coefs", tol=1e-13).sresid
    got = site.client.fit(FRAME, robust="huber").residuals()["studentized"]
    assert got.to_numpy() == pytest.approx(want, rel=1e-6)


def test_several_y_keep_the_shape_of_the_input(site):
    data = pl.DataFrame(
        {
            "k": [*"aaabbb"],
            "x": [0, 1, 2] * 2,
            "u": [0, 3, 0, 1, 1, 1],
            "m/s": [6, 0, 6, 0, None, 4],
        }
    )
    job = site.client.fit(data, by="k", layout="columns", x="x")
    assert job.residuals()[:, 2:].rows() == [(-1, 2), (2, -4), (-1, 2), (0, 0), (0, None), (0, 0)]
    assert job.residuals(fitted=True)["m/s"].to_list() == [4, 4, 4, 0, 2, 4]
    assert job.residuals(series="a/m\\/s").rows() == [("a", 0, 2), ("a", 1, -4), ("a", 2, 2)]


def test_rows_with_one_key_are_series_of_their_own(site):
    job = site.client.fit(site.write("r.csv", "k,0,1,2\na,0,3,0\na,6,0,6\nb,,,1\n"), layout="rows")
    assert job.residuals().rows() == [("a", -1, 2, -1), ("a", 2, -4, 2), ("b", None, None, None)]
    assert job.residuals(where="c0 > 2", fitted=True).rows() == [("a", 4, 4, 4)]


def test_each_file_is_matched_to_its_own_fits(site):
    files = [
        site.write("1.csv", "k,x,y\na,0,0\na,1,3\na,2,0\n"),
        site.write("2.csv", "y,x,k,note\n6,0,a,n\n0,1,a,n\n6,2,a,n\n"),
    ]
    job = site.client.fit(files, by="k")
    assert job.residuals().select("source", "note", "residual").rows() == [
        *[("1.csv", None, r) for r in (-1, 2, -1)],
        *[("2.csv", "n", r) for r in (2, -4, 2)],
    ]
    assert job.residuals(source="2.csv")["fitted"].to_list() == [4, 4, 4]


def test_a_column_of_one_file_is_not_taken_for_an_added_one(site):
    plain = site.write("plain.csv", "x,y\n0,0\n1,1\n2,2\n")
    marked = site.write("marked.csv", "x,y,fitted\n0,0,no\n1,2,no\n2,4,no\n")
    got = site.client.fit([plain, marked], x="x", y="y").residuals()
    assert got.columns == ["x", "y", "fitted", "fitted (2)", "residual", "studentized", "source"]
    assert got["fitted (2)"].to_list() == pytest.approx([0, 1, 2, 0, 2, 4])
