import pickle

import numpy as np

from jaxpso import Optima, Optimum


def listed(*points, **keywords):
    return Optima((Optimum(x, 0.5 * i, 1, 0.0, ()) for i, x in enumerate(points)), **keywords)


def test_the_columns_have_the_users_names_in_the_users_order():
    def point(rate, layers):
        return {"rate": rate, "net": {"layers": layers}, "mask": np.array([True, False])}

    assert str(listed(point(0.25, (8, 8)), point(1e-7, None))).splitlines() == [
        "2 optima",
        "     fun   rate  net.layers  mask",
        "  0    0   0.25      (8, 8)    10",
        "  1  0.5  1e-07        None    10",
    ]


def test_close_points_get_the_digits_that_tell_them_apart():
    text = str(listed(np.array([1000.0001]), np.array([1000.0002])))
    assert text.split()[-4:] == ["1000.0001", "1", "0.5", "1000.0002"]


def test_the_users_text_stays_text():
    optima = listed({"<b>\n": "\x1b[2J<script>"})
    assert len(str(optima).splitlines()) == 3 and "\x1b" not in str(optima)
    assert "<script>" not in optima._repr_html_() and "<b>" not in optima._repr_html_()


def test_a_long_list_is_cut_short_and_its_slices_are_tables():
    optima = listed(*np.arange(2000.0).reshape(100, 20))
    assert str(optima).splitlines()[-2:] == ["The list has 70 more.", "Each x has 8 more entries."]
    assert str(optima[98:]).splitlines()[0] == "2 optima"


def test_it_is_a_list_that_survives_pickling():
    optima = listed({"a": 1}, {"a": 2}, n_evals=7, notes=["A note."])
    loaded = pickle.loads(pickle.dumps(optima))
    assert loaded == list(optima) and loaded.n_evals == 7 and str(loaded) == str(optima)
