"""The solvers, in folders by family. Import each as ``jqn.lbfgs``, not by its path here."""
