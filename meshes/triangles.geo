// Triangles for the case ikonen-toivanen. x is log(spot / strike) and y is the variance.
// Build with: gmsh -2 triangles.geo
left = -1.6; right = 1.6; top = 1.4;

Point(1) = {left, 0, 0}; Point(2) = {0, 0, 0}; Point(3) = {right, 0, 0};
Point(4) = {right, top, 0}; Point(5) = {0, top, 0}; Point(6) = {left, top, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

// Nodes on the strike keep the payoff's kink exact.
Line(7) = {2, 5};
Curve{7} In Surface{1};

Field[1] = MathEval;
Field[1].F = "0.012 + 0.14 * Sqrt((x + 0.1)^2 / 2 + (y - 0.12)^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Physical Surface("domain") = {1};
