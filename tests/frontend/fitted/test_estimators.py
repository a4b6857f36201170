"""Each supported estimator's trace, against the library's own methods."""

import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from fitted_models import ENSEMBLES, QUIET, thresholds, trials
from oracles import grid_points
from sklearn import (
    calibration,
    compose,
    cross_decomposition,
    decomposition,
    discriminant_analysis,
    ensemble,
    feature_selection,
    impute,
    kernel_ridge,
    linear_model,
    model_selection,
    multioutput,
    neighbors,
    neural_network,
    svm,
    tree,
)
from sklearn import preprocessing as pre
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.gaussian_process import GaussianProcessRegressor as Process
from sklearn.gaussian_process import kernels as k
from sklearn.pipeline import make_pipeline, make_union

import dmdist
from dmdist.frontend.problems.expressions import values_anywhere
from dmdist.frontend.tracing.trace import trace
from dmdist.oracles.user_functions import UserFunction

pytestmark = pytest.mark.filterwarnings("ignore")

X, Y = trials(np.random.default_rng(0), 4)
POINTS = np.vstack([np.random.default_rng(1).dirichlet(np.ones(4), 30), np.eye(4), X[:3]])
NAMES = list("abcd")
Ridge, Forest = linear_model.Ridge(1e-3), ensemble.RandomForestRegressor(5, random_state=0)
Histogram = ensemble.HistGradientBoostingRegressor(max_iter=8, min_samples_leaf=2)


def traced(f, points):
    """The trace's own values, with no help from the code."""
    return values_anywhere(lambda graph: trace(UserFunction(f, "f"), graph), points)


def assert_agrees(model, method, points=POINTS):
    theirs = np.asarray(getattr(model, method)(points), dtype=float).reshape(len(points), -1)
    weights = np.sqrt(np.arange(1.0, theirs.shape[1] + 1))
    ours = traced(lambda x: np.ravel(getattr(model, method)([x])[0]) @ weights, points)
    single = "XGB" in repr(model)
    assert ours == pytest.approx(theirs @ weights, rel=1e-6 if single else 1e-9, abs=1e-9)


class Ratio(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        X = np.asarray(X)
        return np.column_stack([X, X[:, 0] / (1 + X[:, 1])])


class OwnForest(ensemble.RandomForestRegressor):
    pass


LINEAR = """LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV
LassoLars LassoLarsCV LassoLarsIC OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV
HuberRegressor QuantileRegressor TheilSenRegressor SGDRegressor BayesianRidge ARDRegression
RANSACRegressor PoissonRegressor GammaRegressor TweedieRegressor"""
REGRESSORS = [
    *(getattr(linear_model, name)() for name in LINEAR.split()),
    linear_model.TweedieRegressor(power=1.5, alpha=0),
    cross_decomposition.PLSRegression(),
    svm.LinearSVR(),
    *(make(6) for make in ENSEMBLES.values()),
    tree.ExtraTreeRegressor(),
    ensemble.ExtraTreesRegressor(4),
    OwnForest(3),
    ensemble.GradientBoostingRegressor(loss="quantile", n_estimators=5),
    ensemble.GradientBoostingRegressor(loss="huber", init="zero", n_estimators=5),
    clone(Histogram).set_params(loss="poisson"),
    xgboost.XGBRFRegressor(n_estimators=4),
    *(xgboost.XGBRegressor(n_estimators=4, objective=o) for o in ("count:poisson", "reg:gamma")),
    lightgbm.LGBMRegressor(n_estimators=4, objective="tweedie", **QUIET),
    lightgbm.LGBMRegressor(
        boosting_type="rf", n_estimators=4, subsample=0.7, subsample_freq=1, **QUIET
    ),
    lightgbm.LGBMRegressor(boosting_type="dart", n_estimators=6, **QUIET),
    *(
        neural_network.MLPRegressor(hidden_layer_sizes=(6, 3), activation=name, max_iter=20)
        for name in ("relu", "tanh", "logistic", "identity")
    ),
    *(svm.SVR(kernel=name, coef0=0.3) for name in ("rbf", "poly", "sigmoid", "linear")),
    svm.NuSVR(gamma="auto"),
    svm.SVR(epsilon=100),  # It has no support vector.
    *(
        kernel_ridge.KernelRidge(0.01, kernel=name)
        for name in ("rbf", "laplacian", "polynomial", "sigmoid", "linear")
    ),
    *(
        make_pipeline(step, Ridge)
        for step in (
            *(pre.StandardScaler(), pre.StandardScaler(with_mean=False), pre.MaxAbsScaler()),
            *(pre.RobustScaler(), pre.RobustScaler(with_scaling=False, with_centering=False)),
            *(pre.MinMaxScaler((-1, 2), clip=True), pre.PolynomialFeatures(3), "passthrough"),
            *(decomposition.PCA(3, whiten=True), decomposition.TruncatedSVD(), Ratio()),
            *(feature_selection.SelectKBest(feature_selection.f_regression, k=2),),
            *(impute.SimpleImputer(), pre.FunctionTransformer(np.log1p)),
            make_union(pre.StandardScaler(), decomposition.PCA(1)),
            compose.make_column_transformer(
                (pre.PolynomialFeatures(), [2, 0]), ("drop", [1]), remainder="passthrough"
            ),
            compose.make_column_transformer((pre.MinMaxScaler(), slice(1, 3)), ("passthrough", [])),
        )
    ),
    make_pipeline(pre.PolynomialFeatures(), decomposition.PCA(3), Forest),
    model_selection.GridSearchCV(
        make_pipeline(pre.StandardScaler(), svm.SVR()), {"svr__C": [1, 9]}
    ),
    ensemble.VotingRegressor([("a", Ridge), ("b", "drop"), ("c", Forest)], weights=[1, 5, 2]),
    ensemble.BaggingRegressor(n_estimators=3, max_features=2),
    ensemble.StackingRegressor([("a", Ridge), ("b", Forest)], Histogram, passthrough=True),
    compose.TransformedTargetRegressor(Forest, func=np.log, inverse_func=np.exp),
    compose.TransformedTargetRegressor(svm.SVR(), transformer=pre.StandardScaler()),
]


@pytest.mark.parametrize("model", REGRESSORS, ids=lambda model: type(model).__name__)
def test_a_regressor_agrees_with_its_own_predictions(model):
    assert_agrees(clone(model).fit(X, np.exp(Y / 2)), "predict")


@pytest.mark.parametrize(
    "model",
    [
        *(Ridge, Forest, linear_model.MultiTaskLasso(0.01), kernel_ridge.KernelRidge(kernel="rbf")),
        *(Process(alpha=0.1, normalize_y=True), multioutput.MultiOutputRegressor(Histogram)),
        *(neural_network.MLPRegressor(max_iter=5), xgboost.XGBRegressor(n_estimators=3)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_so_does_one_of_several_outputs(model):
    assert_agrees(clone(model).fit(X, np.c_[Y, Y**2]), "predict")


CLASSIFIERS = [
    *(linear_model.LogisticRegression(C=99), linear_model.RidgeClassifier(0.01), svm.LinearSVC()),
    linear_model.SGDClassifier("log_loss", alpha=0.01, random_state=0),
    discriminant_analysis.LinearDiscriminantAnalysis(),
    *(tree.DecisionTreeClassifier(), ensemble.RandomForestClassifier(4, random_state=0)),
    ensemble.ExtraTreesClassifier(5, max_depth=3, class_weight="balanced", random_state=0),
    ensemble.GradientBoostingClassifier(n_estimators=5),
    ensemble.HistGradientBoostingClassifier(max_iter=5, min_samples_leaf=2),
    *(xgboost.XGBClassifier(n_estimators=5), lightgbm.LGBMClassifier(n_estimators=5, **QUIET)),
    neural_network.MLPClassifier((5,), solver="lbfgs", random_state=0),
    *(svm.SVC(C=9), svm.NuSVC(nu=0.3, decision_function_shape="ovo"), svm.SVC(break_ties=True)),
    calibration.CalibratedClassifierCV(svm.SVC(), cv=2),
    make_pipeline(pre.StandardScaler(), linear_model.LogisticRegression()),
]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("model", CLASSIFIERS, ids=lambda model: type(model).__name__)
def test_a_classifier_agrees_in_labels_probabilities_and_scores(model, classes):
    model = clone(model).fit(X, np.argsort(np.argsort(Y)) * classes // len(Y))
    for method in ("predict", "predict_proba", "decision_function"):
        if hasattr(model, method):
            assert_agrees(model, method)


def test_rarer_settings_of_classifiers():
    model = ensemble.GradientBoostingClassifier(loss="exponential", n_estimators=5).fit(X, Y > 0.5)
    assert_agrees(model, "predict_proba")
    assert_agrees(model, "predict_log_proba")
    for method in ("predict", "decision_function"):
        assert_agrees(svm.OneClassSVM().fit(X), method)
    model = ensemble.RandomForestClassifier(4, random_state=0).fit(
        X, np.where(Y > 0, "good", "bad")
    )
    assert (model.predict_proba(POINTS)[:, 0] == 0.5).any()
    for label in ("good", "bad", "ugly"):
        ours = traced(lambda x, label=label: 1.0 * (model.predict([x]) == label)[0], POINTS)
        assert (ours == (model.predict(POINTS) == label)).all()


@pytest.mark.parametrize(
    "kernel",
    [
        k.RBF(0.4),
        2.0 * k.RBF([0.3, 1, 2, 0.5]) + k.WhiteKernel(0.1) + 0.5,
        *(k.Matern(0.5, nu=nu) for nu in (0.5, 1.5, 2.5, np.inf)),
        k.RationalQuadratic(0.4, 0.7) * 3.0,
        k.RBF(0.2) + k.Matern(1.0) * k.DotProduct(0.5),
        k.DotProduct(0.3) ** 2 + k.WhiteKernel(0.2) * k.DotProduct(),
        k.ExpSineSquared(1.0, 9.0) * k.RBF(0.3),
    ],
    ids=str,
)
def test_a_gaussian_process_agrees_in_mean_and_deviation(kernel):
    model = Process(kernel, alpha=0.01, optimizer=None, normalize_y=True).fit(X, Y)
    for part, theirs in enumerate(model.predict(POINTS, return_std=True)):
        ours = traced(lambda x, part=part: model.predict([x], return_std=True)[part][0], POINTS)
        assert ours == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize("scaler", [None, pre.StandardScaler(), pre.MinMaxScaler((3, 70))])
@pytest.mark.parametrize("lattice", [0, 8])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_trees_agree_to_the_last_bit_on_both_sides_of_each_threshold(name, lattice, scaler):
    X, y = trials(np.random.default_rng(2), 3, lattice=lattice)
    model = make_pipeline(clone(scaler) if scaler else "passthrough", ENSEMBLES[name](6)).fit(X, y)
    points = []
    for feature, threshold in thresholds(model[-1]):
        single = np.float32(threshold)
        others = [np.nextafter(single, np.float32(side)) for side in (-np.inf, np.inf)]
        levels = np.array([threshold, single, *((float(single) + float(o)) / 2 for o in others)])
        levels = (
            model[0].inverse_transform(np.tile(levels, (3, 1)).T)[:, feature] if scaler else levels
        )
        for level in levels[levels > 1e-9]:
            for steps in range(-3, 4):
                points += [
                    np.where(np.arange(3) == feature, level + steps * np.spacing(level), X[0])
                ]
    ours, theirs = traced(lambda x: model.predict([x])[0], np.array(points)), model.predict(points)
    assert len(set(theirs)) > 1
    assert ours == pytest.approx(theirs, rel=0, abs=0 if name == "xgboost" else 1e-14)


@pytest.mark.parametrize(
    "feature",
    [lambda x: 100 * x, lambda x: x / 0.01, lambda x: (1 - x) * 10 * 10, lambda x: 3 - x / -0.7],
)
def test_the_users_own_arithmetic_decides_the_side_of_a_grid_point(feature):
    """Half the grid's values lie midway between two of the trials', to within rounding."""
    for seed, name in enumerate(["histogram", "lightgbm"] * 3):
        X, y = trials(np.random.default_rng(seed), 3, 200, lattice=50)
        model, points = ENSEMBLES[name](30).fit(feature(X), y), grid_points(3, 100)

        def f(X, model=model):
            return model.predict(feature(X)) + X @ [0.3, -0.2, 0.1]

        assert traced(lambda x, f=f: f(x[None])[0], points) == pytest.approx(f(points), abs=1e-13)
        result = dmdist.minimize(dmdist.Formula(lambda x, f=f: f(x[None])[0], n=3), m=100)
        assert result.fun == pytest.approx(f(points).min(), abs=1e-13) and result.gap == 0


def test_boosters_by_themselves_and_with_early_stopping():
    matrix, unseen = xgboost.DMatrix(X, Y), (POINTS, np.sin(9 * POINTS[:, 0]))
    booster = xgboost.train({}, matrix, 4)
    ours = traced(lambda x: booster.predict(xgboost.DMatrix([x]))[0], POINTS)
    assert (ours == booster.inplace_predict(POINTS)).all()
    assert_agrees(lightgbm.train(QUIET, lightgbm.Dataset(X, Y), 4), "predict")
    stopped = xgboost.XGBRegressor(early_stopping_rounds=3).fit(X, Y, eval_set=[unseen], verbose=0)
    assert stopped.best_iteration + 1 < stopped.get_booster().num_boosted_rounds()
    assert_agrees(stopped, "predict")


def mixed_table():
    random = np.random.default_rng(3)
    table = pd.DataFrame(X, columns=NAMES).assign(passes=random.integers(1, 4, len(X)))
    table.insert(1, "oven", pd.Categorical(random.choice(["gas", "fan", "steam"], len(X))))
    return table, Y + 2 * (table.oven == "fan") - (table.passes - 2) ** 2


def encoded(encoder, columns, model):
    steps = (encoder, columns), (pre.StandardScaler(), ["b", "a"])
    return make_pipeline(compose.make_column_transformer(*steps, remainder="passthrough"), model)


@pytest.mark.parametrize(
    "model",
    [
        encoded(pre.OneHotEncoder(), ["oven"], Forest),
        encoded(pre.OneHotEncoder(drop="first"), ["oven", "passes"], Histogram),
        encoded(pre.OrdinalEncoder(), ["oven"], svm.SVR()).set_output(transform="pandas"),
        Histogram,
        lightgbm.LGBMRegressor(n_estimators=8, min_data_per_group=2, cat_smooth=1, **QUIET),
    ],
    ids=["one-hot", "one-hot integer", "ordinal", "histogram", "lightgbm"],
)
def test_a_table_with_a_choice_and_an_integer(model):
    table, y = mixed_table()
    model, ovens = clone(model).fit(table, y), list(table.oven.cat.categories)

    def predicted(v):
        row = pd.DataFrame([{name: v[name] for name in table}])
        row["oven"] = row["oven"].astype("category")
        return model.predict(row)[0]

    variables = {"mix": dmdist.Simplex(NAMES, m=5), "passes": dmdist.Integer(1, 3)}
    problem = dmdist.Formula(predicted, variables=variables | {"oven": dmdist.Choice(ovens)})
    grid = (
        pd.DataFrame(np.indices([6] * 4).reshape(4, -1).T, columns=NAMES).query("a+b+c+d == 5") / 5
    )
    for name, values in (("passes", [1, 2, 3]), ("oven", pd.Categorical(ovens))):
        grid = grid.merge(pd.DataFrame({name: values}), how="cross")
    best = model.predict(grid[table.columns]).max()
    assert dmdist.maximize(problem, backend="serial").fun == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda model, x: model.predict(x.reshape(1, -1))[0],
        lambda model, x: model.predict(X=np.array([x, x[::-1]]))[0],
        lambda model, x: float(model.predict(x[None]).item()),
        lambda model, x: model.predict([[x[0], x[1], x[2], x[3]]]).sum(),
        lambda model, x: model.predict(pd.DataFrame([x], columns=NAMES))[0],
        lambda model, x: model.predict(pd.DataFrame(x[None, :], columns=NAMES))[0],
        lambda model, x: model.predict(pd.DataFrame([dict(zip(NAMES, x))]))[0],
        lambda model, x: model.predict(pd.Series(x, NAMES).to_frame().T)[0],
        lambda model, x: np.mean([each.predict([x])[0] for each in model.estimators_]),
        lambda model, x: dmdist.fitted(model)(x),
        lambda model, x: dmdist.fitted(model).predict([x])[0],
    ],
)
def test_the_ways_to_write_the_call(spelling):
    model = clone(Forest).fit(pd.DataFrame(X, columns=NAMES), Y)
    assert traced(lambda x: spelling(model, x), POINTS) == pytest.approx(model.predict(POINTS))


def test_fitted_serves_where_tracing_cannot_reach_and_in_text():
    model = clone(Forest).fit(X, Y)
    best = dmdist.maximize(dmdist.Formula(lambda x: model.predict([x])[0], n=4)).fun
    hidden = np.array([model, dmdist.fitted(model), None], dtype=object)
    with pytest.raises(dmdist.ProblemError, match=r"dmdist\.fitted"):
        dmdist.maximize(dmdist.Formula(lambda x: hidden[0].predict([x])[0], n=4))
    for problem in (
        dmdist.Formula(lambda x: hidden[1].predict([x])[0], n=4),
        dmdist.Formula(hidden[1], n=4),
        dmdist.Formula("g(x)", n=4, constants={"g": hidden[1]}),
        dmdist.Formula("g(a, b, c, d)", names=NAMES, constants={"g": hidden[1]}),
    ):
        assert dmdist.maximize(problem).fun == pytest.approx(best, abs=1e-14)


def test_a_model_that_is_not_what_it_reads_as_is_refused():
    class Shifted(linear_model.Ridge):
        def _decision_function(self, X):
            return super()._decision_function(X) + 1.0

    model = Shifted().fit(X, Y)
    with pytest.raises(dmdist.ProblemError, match="other values when traced"):
        dmdist.maximize(dmdist.Formula(lambda x: model.predict([x])[0], n=4))
    with pytest.raises(dmdist.ProblemError, match="where its trace has"):
        dmdist.maximize(
            dmdist.Formula("g(x)^3 * sin(x1)", n=4, constants={"g": dmdist.fitted(model)})
        )


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (neighbors.KNeighborsRegressor(), "KNeighborsRegressor"),
        (make_pipeline(pre.QuantileTransformer(), Ridge), "QuantileTransformer"),
        (kernel_ridge.KernelRidge(kernel="cosine"), "KernelRidge with the kernel cosine"),
        (Process(k.Matern(nu=0.7), optimizer=None), "nu=0.7"),
        (xgboost.XGBRegressor(booster="gblinear"), "gblinear"),
        (xgboost.XGBRegressor(n_estimators=2, missing=0), "missing"),
        (lightgbm.LGBMRegressor(n_estimators=2, linear_tree=True, **QUIET), "linear_tree"),
        (lightgbm.LGBMRegressor(n_estimators=2, zero_as_missing=True, **QUIET), "zero_as_missing"),
    ],
)
def test_what_is_not_supported_is_named(model, named):
    model = clone(model).fit(X, Y)
    with pytest.raises(dmdist.ProblemError, match=f"{named}.*not supported"):
        dmdist.minimize(dmdist.Formula(lambda x: model.predict([x])[0], n=4))


def test_other_misuse_gets_its_cause():
    model, unfitted = clone(Forest).fit(X, Y), clone(Forest)
    process = Process().fit(X, Y)
    for f, cause in (
        (lambda x: unfitted.predict([x])[0], "not fitted"),
        (lambda x: model.predict(x)[0], "2D array"),
        (lambda x: model.predict([x[:3]])[0], "expecting 4 features"),
        (lambda x: model.predict([[*x[:3], np.nan]])[0], "finite number"),
        (lambda x: model.apply([x])[0, 0], r"RandomForestRegressor\.apply"),
        (lambda x: process.predict([x], return_cov=True)[1][0, 0], "with return_cov"),
    ):
        with pytest.raises(dmdist.DmdistError, match=cause):
            dmdist.minimize(dmdist.Formula(f, n=4))
    with pytest.raises(dmdist.ProblemError, match="does not support KNeighborsRegressor"):
        dmdist.fitted(neighbors.KNeighborsRegressor())


def test_a_config_loads_a_model_only_through_code_that_it_names(cli, tmp_path):
    model = clone(Forest).fit(X, Y)
    pd.to_pickle(model, tmp_path / "model.pkl")
    (tmp_path / "models.py").write_text(
        "import pathlib, pickle, dmdist\n"
        "stored = pathlib.Path(__file__).with_name('model.pkl')\n"
        "g = dmdist.fitted(pickle.loads(stored.read_bytes()))"
    )
    config = "problem: {kind: formula, formula: 'g(x)', n: 4, %s}"
    (tmp_path / "run.yaml").write_text(config % "functions: {g: 'models.py:g'}")
    code, output, _ = cli("solve", tmp_path / "run.yaml")
    least = dmdist.minimize(dmdist.Formula(dmdist.fitted(model), n=4)).fun
    assert code == 0 and f"{least:.10g}" in output
    # Unpickling this one would make a folder.
    (tmp_path / "model.pkl").write_bytes(b"cos\nmkdir\n(V%s\ntR." % bytes(tmp_path / "loaded"))
    for keys in (
        "functions: {g: model.pkl}",
        "functions: {g: 'model.pkl:g'}",
        "constants: {g: model.pkl}",
    ):
        (tmp_path / "run.yaml").write_text(config % keys)
        assert cli("solve", tmp_path / "run.yaml")[0] == 2 and not (tmp_path / "loaded").exists()


def test_no_library_of_models_is_imported_unasked():
    script = (
        "import sys, dmdist; dmdist.minimize(dmdist.Formula(lambda x: x[0], n=2)); dmdist.fitted\n"
        "import dmdist.frontend.fitted.readers as readers; readers.reader_of(0)\n"
        "sys.exit(bool({'sklearn', 'xgboost', 'lightgbm'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
